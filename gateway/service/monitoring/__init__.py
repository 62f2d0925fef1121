"""How the service is doing: its health, and the events that operators are told of."""
