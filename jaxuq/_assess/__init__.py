"""The interval, the budget and the verdict."""
