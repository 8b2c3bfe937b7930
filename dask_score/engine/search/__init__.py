"""What follows the screen: the stepwise search for a model, and the details of selected features."""
