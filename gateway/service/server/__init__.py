"""Our own OPC UA server.

asyncua brings the encoding, the secure channel, sessions and the address space. The services are ours, as
asyncua's neither keep clients apart, nor bound their work, nor apply a deadband correctly.
"""
