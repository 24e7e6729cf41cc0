"""One picture of an area, for plans, bids, quotes, flexibility and the console."""
