"""What puts tables and pictures into the manual."""
