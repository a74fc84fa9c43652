"""Where a state's levels are: pressures, heights and depths."""
