"""The model of the fleet, which settles what an event's own test cannot, and gives a best total."""
