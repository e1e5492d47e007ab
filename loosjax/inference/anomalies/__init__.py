"""Each site's own mean over the replicates, and the departures from it."""
