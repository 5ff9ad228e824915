"""Linear algebra, input checks, memory and acceleration: nothing here knows of PSDP."""
