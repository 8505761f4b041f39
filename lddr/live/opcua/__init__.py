"""OPC UA as a source. Only this package imports asyncua."""
