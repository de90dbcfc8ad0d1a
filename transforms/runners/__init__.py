"""The runners that freqsketch brings, and every use of Beam's private names."""
