"""Many scans: pairing, localising, loops and maps. The nodes and the command line share all of it."""
