"""The paper: its model, the reduction, the kernel and its certificate, and attainment."""
