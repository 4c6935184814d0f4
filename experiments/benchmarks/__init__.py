"""Speed, as ratios within one run. Run these on a machine that is otherwise idle."""
