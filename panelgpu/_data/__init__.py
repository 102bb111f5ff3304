"""From the caller's arrays to slabs: the design, the devices and the passes."""
