"""`SoftSensor`: readings in, one self-describing result out. It does no I/O."""
