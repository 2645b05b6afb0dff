//! Every label of the protocol. No two derivations or messages share one.

macro_rules! labels {
    ($($name:ident = $text:literal,)*) => {
        /// The purpose of a derivation, a digest or a box. It is hashed in with the input, so that
        /// nothing made for one purpose is valid for another.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum Label {
            $($name,)*
        }

        impl Label {
            pub const ALL: &[Self] = &[$(Self::$name,)*];

            pub const fn text(self) -> &'static str {
                match self {
                    $(Self::$name => concat!("anchor v1 ", $text),)*
                }
            }
        }
    };
}

labels! {
    EntropySetup = "entropy setup",
    EntropyEvent = "entropy event",
    EntropyUpdate = "entropy update",
    EntropyGet = "entropy get",
    PrgRefresh = "prg refresh",
    PrgNext = "prg next",

    RatchetSetup = "ratchet setup",
    RatchetStep = "ratchet step",
    RatchetEpoch = "ratchet epoch",

    IdvvSetup = "idvv setup",
    IdvvNext = "idvv next",
    IdvvReseed = "idvv reseed",

    Transcript = "transcript",
    ResponderProof = "responder proof",
    InitiatorProof = "initiator proof",
    InitiatorSeed = "initiator seed",
    ResponderSeed = "responder seed",
    TrafficSecret = "traffic secret",
    ExchangeSecret = "exchange secret",

    TokenChecksum = "token checksum",
    TokenFetch = "token fetch",
    JoinParcel = "join parcel",

    Ticket = "ticket",
    TicketProof = "ticket proof",
    AssociationRequest = "association request",
    AssociationGrant = "association grant",
    AssociationTranscript = "association transcript",
    AssociationSeed = "association seed",
    AssociationConfirm = "association confirm",
    AssociationKey = "association key",
    AssociationHandle = "association handle",
    Terms = "terms",
    Stamp = "stamp",

    Network = "network",
    ManagerRecovery = "manager recovery",
    DeviceRecovery = "device recovery",
    Notice = "notice",
    NoticeSlot = "notice slot",
    RecoveryParcel = "recovery parcel",
    RecoverySlot = "recovery slot",
    RosterKey = "roster key",
    RosterCopy = "roster copy",
    RosterDigest = "roster digest",
    RosterChain = "roster chain",
    RosterAmendment = "roster amendment",

    ClusterHead = "cluster head",
    ClusterPiece = "cluster piece",
    ClusterChain = "cluster chain",
    Invitation = "invitation",
    InvitationSlot = "invitation slot",

    FileChecksum = "file checksum",
    RecordChecksum = "record checksum",
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use super::*;

    #[test]
    fn labels_are_distinct() {
        let texts: HashSet<_> = Label::ALL.iter().map(|label| label.text()).collect();
        assert_eq!(texts.len(), Label::ALL.len());
    }
}
