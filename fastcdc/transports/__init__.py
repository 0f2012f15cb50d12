"""The ways in which a round's packets travel: unicast, serial and multicast."""
