//! The switch's and the controller's sidecar.
