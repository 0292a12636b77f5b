"""The likelihood of counts when chance acts on the populations themselves, by an extended Kalman filter."""
