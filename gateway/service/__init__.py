"""The daemon: its clock, its workers, OPC UA, security, the store and the live page."""
