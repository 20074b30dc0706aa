"""A whole cluster on one machine: for scripts/cluster, and for the tests of its faults."""
