"""Methods decide which job comes next, and turn sums into estimates. They know nothing of engines."""
