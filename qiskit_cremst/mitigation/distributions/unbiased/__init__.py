"""The mean of any statistic of the true bits, with no assumption on the state."""
