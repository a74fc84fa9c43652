"""Going through a run's windows: offline, or forecast and analysis in turn."""
