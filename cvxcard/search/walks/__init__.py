"""What the engines share: tabu walks on a tableau, kicks, restarts and their budget."""
