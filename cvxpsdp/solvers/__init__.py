"""The algorithms behind one interface, and the driver that runs any of them."""
