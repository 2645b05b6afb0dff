//! OpenFlow 1.0 to 1.5 framing, and the few bodies that a sidecar reads.
