"""What the engines share that walk on a quadratic model of a few columns, and then recentre."""
