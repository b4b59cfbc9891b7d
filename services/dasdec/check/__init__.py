"""The one checker of the promises, shared by the simulator, the tests and `replay`."""
