"""Many scans: pairing, chains of scans, and keyframes. The node and the command line share all of it."""
