"""From the results table to leaderboards, intervals, contests and curves."""
