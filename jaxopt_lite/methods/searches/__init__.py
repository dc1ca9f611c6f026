"""Line searches, each a small state inside the state of a descent method."""
