"""Studies of untreated outcomes under made-up treatments: backtests, and the power of a test."""
