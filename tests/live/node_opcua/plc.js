// A PLC with the heater board's tags. Its arguments: port, PKI folder, and "secure" or "open".
// Each line of input is JSON: {tag, value, status}. It prints "ready" once it listens.

import { createInterface } from "node:readline";
import opcua from "node-opcua";

const { DataType, MessageSecurityMode, OPCUACertificateManager, SecurityPolicy, StatusCodes } = opcua;
const [port, folder, security] = process.argv.slice(2);
const secure = security === "secure";

const server = new opcua.OPCUAServer({
  port: Number(port),
  host: "127.0.0.1",
  hostname: "127.0.0.1",
  serverCertificateManager: new OPCUACertificateManager({ rootFolder: folder }),
  userCertificateManager: new OPCUACertificateManager({ rootFolder: `${folder}-users` }),
  securityModes: [secure ? MessageSecurityMode.SignAndEncrypt : MessageSecurityMode.None],
  securityPolicies: [secure ? SecurityPolicy.Basic256Sha256 : SecurityPolicy.None],
  allowAnonymous: !secure,
  userManager: { isValidUser: (name, password) => name === "reader" && password === "plc secret" },
  serverCapabilities: { operationLimits: { maxMonitoredItemsPerCall: 2, maxNodesPerWrite: 1 } },
});
await server.initialize();
const space = server.engine.addressSpace;
space.registerNamespace("urn:something:else");
const plant = space.registerNamespace("urn:softsensor:plant");
const line = plant.addFolder(space.rootFolder.objects, { browseName: "Line" });

const tags = {};
function set(tag, value, status = "Good") {
  tags[tag].node.setValueFromSource({ dataType: tags[tag].type, value }, StatusCodes[status]);
}
for (const [tag, type, value] of [
  ["Q1", "Float", 0], ["Q2", "Byte", 0], ["T1", "Int16", 6912], ["Beat", "UInt16", 0],
  ["Estimate", "Float", 0], ["SoftSensor.Valid", "Boolean", false], ["SoftSensor.Heartbeat", "Int16", 0],
]) {
  const node = plant.addVariable({ organizedBy: line, nodeId: `s=${tag}`, browseName: tag, dataType: type });
  tags[tag] = { node, type: DataType[type] };
  set(tag, value);
}
for (const tag of ["Estimate", "SoftSensor.Valid"]) {
  tags[tag].node.on("value_changed", (data) => console.log(JSON.stringify({ tag, value: data.value.value })));
}
let beats = 0;
setInterval(() => set("Beat", ++beats % 65536), 100);

await server.start();
console.log(JSON.stringify({ tag: "ready", value: true }));
for await (const text of createInterface({ input: process.stdin })) {
  const { tag, value, status } = JSON.parse(text);
  set(tag, value, status);
}
process.exit(0);
