"""The four ways in which a term stands in a model: intervals, cones, costs and sublevel sets."""
