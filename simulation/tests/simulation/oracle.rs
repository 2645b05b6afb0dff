//! What ought to be true, worked out from the stored rosters with none of the anchor's own logic.

use std::collections::{BTreeMap, BTreeSet, HashSet};

use anchor_authority::Roster;
use anchor_authority::amendment::Chained;
use anchor_authority::records::{Meta, Records};
use anchor_protocol::association::Subject;
use anchor_protocol::codec::decode;
use anchor_protocol::frame::{OVERHEAD, Opener};
use anchor_protocol::handshake::Hello;
use anchor_protocol::roster::{Device, Role};
use anchor_protocol::{EnrolmentId, Handle, Moment, Nonce, Terms};

use crate::executor::now;

/// Every manager's roster, as one anchor once stored them.
pub(crate) struct Rules {
    /// How many recoveries came before that anchor.
    pub generation: usize,
    pub rosters: BTreeMap<String, Roster>,
}

impl Rules {
    pub(crate) fn read(generation: usize, disk: &Records) -> Self {
        let rosters = disk.iter().filter_map(|(name, bytes)| {
            Some((name.strip_prefix("roster/")?.into(), decode(bytes).expect("a stored roster")))
        });
        let mut rosters: BTreeMap<String, Roster> = rosters.collect();
        for (name, bytes) in disk {
            let Some(name) = name.strip_prefix("amendment/") else { continue };
            let meta: Meta = decode(&disk["meta"]).expect("a stored format");
            assert!(meta.format > 1, "release 0.1.0 would read an older roster");
            let (manager, _) = name.split_once('/').expect("an amendment's manager");
            let roster = rosters.get_mut(manager).expect("a roster to amend");
            let Chained { amendment, .. } = decode(bytes).expect("a stored amendment");
            assert_eq!(amendment.serial, roster.serial + 1, "an amendment is out of place");
            roster.serial = amendment.serial;
            roster.devices.retain(|device| !amendment.revoked.contains(device));
            roster.devices.extend(amendment.enrolled);
            roster.revoked.extend(amendment.revoked);
        }
        Self { generation, rosters }
    }

    pub(crate) fn serial(&self, manager: &str) -> u64 {
        self.rosters.get(manager).map_or(0, |roster| roster.serial)
    }

    pub(crate) fn devices(&self) -> impl Iterator<Item = (&String, &Device)> {
        let rosters = self.rosters.iter();
        rosters.flat_map(|(manager, roster)| roster.devices.iter().map(move |one| (manager, one)))
    }

    pub(crate) fn terms(&self, switch: EnrolmentId, controller: EnrolmentId) -> Option<Terms> {
        let find = |wanted| self.devices().find(|(_, device)| device.enrolment == wanted);
        let ends @ [(_, switch), (_, controller)] = [find(switch)?, find(controller)?];
        let (Role::Switch { group, dpids }, Role::Controller { groups, .. }) =
            (&switch.role, &controller.role)
        else {
            return None;
        };
        let (owner, group) = self.rosters.iter().find_map(|(owner, roster)| {
            Some((owner, roster.groups.iter().find(|known| known.name == *group)?))
        })?;
        let admitted = ends.iter().all(|(manager, _)| {
            let is_offered = group.shared_with.iter().any(|name| name.as_str() == *manager);
            let mut borrowed = self.rosters[*manager].borrowed.iter();
            *manager == owner
                || is_offered
                    && borrowed.any(|(name, of)| *name == group.name && of.as_str() == owner)
        });
        let has_guest = ends.iter().any(|(manager, _)| *manager != owner);
        (admitted && groups.contains(&group.name)).then(|| Terms {
            services: if has_guest { Default::default() } else { group.services.clone() },
            switch: switch.party(),
            controller: controller.party(),
            dpids: dpids.clone(),
            policy: group.policy,
        })
    }

    fn terms_like(&self, held: &Terms) -> Option<Terms> {
        self.terms(held.switch.enrolment, held.controller.enrolment)
    }

    fn is_no_older_than(&self, other: &Self) -> bool {
        self.generation == other.generation
            && other.rosters.iter().all(|(name, roster)| self.serial(name) >= roster.serial)
    }
}

/// An index into the history of rules.
pub(crate) type Version = usize;

/// An association, as the anchor granted it.
#[derive(Clone, Copy)]
pub(crate) struct Grant {
    pub subject: Subject,
    pub is_strict: bool,
    pub version: Version,
    pub lease_end: Moment,
}

/// The hello that a device sent on one connection.
#[derive(Clone, Copy)]
pub(crate) struct Handshake {
    pub handle: Handle,
    pub epoch: u32,
    is_proved: bool,
}

/// The whole history of one schedule, against which each step is judged.
#[derive(Default)]
pub(crate) struct Oracle {
    history: Vec<Rules>,
    /// For each term of an anchor, the rules at each revision that it has had.
    terms: Vec<BTreeMap<u64, Version>>,
    grants: BTreeMap<Nonce, Grant>,
    associations: BTreeMap<Handle, Grant>,
    /// The generation of the anchor that made each link key.
    pub key_makers: BTreeMap<Handle, usize>,
    /// The last epoch that an anchor saw proved, for each link key.
    pub proved: BTreeMap<Handle, u32>,
    /// Named as revoked to some anchor, which may act on that without storing it.
    pub denounced: BTreeSet<EnrolmentId>,
    revoked: BTreeSet<EnrolmentId>,
    newest_serials: BTreeMap<String, u64>,
    /// A manager and the anchor have both lost the newest roster, so its changes are gone.
    pub roster_lost: bool,
    pub generation: usize,
    /// By the connection's number.
    handshakes: BTreeMap<u32, Handshake>,
    proof_counts: BTreeMap<Handle, u32>,
    frames: HashSet<[u8; OVERHEAD]>,
}

impl Oracle {
    pub(crate) fn begin_term(&mut self) -> usize {
        self.terms.push(BTreeMap::new());
        self.terms.len() - 1
    }

    pub(crate) fn adopt(&mut self, term: usize, revision: u64, rules: Rules) {
        for (manager, roster) in
            rules.rosters.iter().filter(|_| rules.generation == self.generation)
        {
            let newest = self.newest_serials.entry(manager.clone()).or_default();
            if roster.serial > *newest {
                *newest = roster.serial;
                let back = roster.devices.iter().find(|one| self.revoked.contains(&one.enrolment));
                assert!(
                    back.is_none() || self.roster_lost,
                    "invariant 9: a new roster undoes a revocation: {back:?}"
                );
                self.revoked.extend(roster.revoked.iter().map(|device| device.enrolment));
            }
        }
        self.terms[term].insert(revision, self.history.len());
        self.history.push(rules);
    }

    fn version(&self, term: usize, revision: u64) -> Version {
        *self.terms[term].range(..=revision).next_back().expect("a term starts with rules").1
    }

    /// The rules for which an anchor has vouched, to a device that had acknowledged `heard`.
    pub(crate) fn vouched(&self, term: usize, revision: u64, heard: Option<Version>) -> Version {
        let version = self.version(term, revision);
        assert!(
            heard.is_none_or(|heard| self.history[version].is_no_older_than(&self.history[heard])),
            "invariant 9: a restored anchor took a device back to older rules"
        );
        version
    }

    pub(crate) fn granted(&mut self, term: usize, subject: Subject) {
        let version = self.version(term, u64::MAX);
        let terms = self.history[version].terms(subject.switch, subject.controller);
        let terms = terms.expect("invariant 1: the anchor granted what its rosters do not allow");
        let is_strict = terms.policy.strict;
        let grant = Grant { subject, is_strict, version, lease_end: now() + terms.policy.lease() };
        let earlier = self.grants.insert(subject.x_g, grant);
        assert!(earlier.is_none(), "invariant 5: the anchor kept a one-time key after its use");
    }

    /// `terms` are absent if the pair ended in the very step that made it.
    pub(crate) fn associated(
        &mut self,
        subject: Subject,
        handle: Handle,
        terms: Option<&Terms>,
    ) -> Grant {
        let grant = self.grants.get(&subject.x_g).filter(|grant| grant.subject == subject);
        let grant = *grant.expect("invariant 1: an association has no grant");
        assert!(
            terms.is_none_or(|it| self.history[grant.version].terms_like(it).as_ref() == Some(it)),
            "invariant 3: an association's terms are not the roster's"
        );
        self.associations.insert(handle, grant);
        grant
    }

    pub(crate) fn grant_of(&self, association: Handle) -> Grant {
        *self.associations.get(&association).expect("invariant 1: an association has no grant")
    }

    pub(crate) fn hello_sent(&mut self, connection: u32, hello: &Hello) {
        let handshake = Handshake { handle: hello.handle, epoch: hello.epoch, is_proved: false };
        self.handshakes.insert(connection, handshake);
    }

    pub(crate) fn proof_sent(&mut self, connection: u32) -> Handshake {
        let handshake = self.handshakes.get_mut(&connection).expect("a proof follows a hello");
        handshake.is_proved = true;
        *self.proof_counts.entry(handshake.handle).or_default() += 1;
        *handshake
    }

    /// The handshake of a connection on which a real device has sent its proof.
    pub(crate) fn proved_on(&self, connection: u32) -> Option<Handshake> {
        self.handshakes.get(&connection).copied().filter(|handshake| handshake.is_proved)
    }

    /// Each proof moves a key on by one epoch at most.
    pub(crate) fn proofs_of(&self, key: Handle) -> u32 {
        self.proof_counts.get(&key).copied().unwrap_or_default()
    }

    /// Checks one pair of a device that has `link_key` and has acknowledged `heard`. `holds` says
    /// how the device has the pair.
    pub(crate) fn check_pair(
        &self,
        holds: &str,
        held: &Terms,
        first: Grant,
        link_key: Handle,
        heard: Option<Version>,
    ) {
        assert!(
            self.history[first.version].generation >= self.key_makers[&link_key],
            "invariant 10: a recovered device {holds} an association from the old anchor"
        );
        let Some(heard) = heard else { return };
        let mut since = self.history[heard..]
            .iter()
            .filter(|rules| rules.is_no_older_than(&self.history[heard]));
        assert!(
            since.any(|rules| rules.terms_like(held).as_ref() == Some(held)),
            "invariant 9: a device {holds} terms that a change it acknowledged took away: {held:?}"
        );
    }

    /// Checks that something since `since` took more from a pair than datapath IDs.
    pub(crate) fn check_ending(&self, held: &Terms, since: Version) {
        let is_denounced = [&held.switch, &held.controller]
            .iter()
            .any(|end| self.denounced.contains(&end.enrolment));
        let changed = |rules: &Rules| {
            rules.generation == self.history[since].generation
                && rules.terms_like(held).is_none_or(|terms| terms.policy != held.policy)
        };
        assert!(
            is_denounced || self.history[since..].iter().any(changed),
            "invariant 9: a pair was ended that no change affected: {held:?}"
        );
    }

    /// Takes the whole frames at the start of `bytes`, and returns their length. Connections carry
    /// much the same plain text, so a repeated key and nonce repeats a header and a tag.
    pub(crate) fn sealed(&mut self, bytes: &[u8]) -> usize {
        let mut rest = bytes;
        while let Some(len) = Opener::frame_len(rest).expect("a sound header")
            && let Some((frame, after)) = rest.split_at_checked(len)
        {
            let is_new = self.frames.insert(*frame.first_chunk().expect("a header and a tag"));
            assert!(is_new, "invariant 4: a key and a nonce were used twice");
            rest = after;
        }
        bytes.len() - rest.len()
    }
}
