"""From a device's time stamps and counters to an even rate, with losses kept as gaps. Needs no torch."""
