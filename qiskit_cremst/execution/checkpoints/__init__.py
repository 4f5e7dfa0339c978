"""What a run keeps on disk, so that nothing is paid for twice."""
