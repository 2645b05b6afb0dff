//! An anchor, its manager, and the devices around it.
//!
//! A device's state is in the directory of its name, and its token in `NAME.token`.

use std::fs;
use std::net::SocketAddr;
use std::ops::Deref;
use std::sync::Arc;

use serde_json::Value;

use super::{Channel, Controller, Daemon, Leg, Proxy, Site, wait_for};

/// The anchor's state is in `anchor`, the master key in `master.key`, and the manager in `main`.
pub(crate) struct Deployment {
    pub anchor: Daemon,
    /// Where the anchor listens.
    pub address: SocketAddr,
    pub manager: Manager,
    pub site: Arc<Site>,
}

/// A switch's sidecar, to which a test connects as a bridge.
pub(crate) struct SwitchHost {
    pub sidecar: Daemon,
    /// Where bridges connect.
    pub address: String,
    pub dpid: u64,
}

/// A controller's sidecar, with a stand-in controller behind it.
pub(crate) struct ControllerHost {
    pub sidecar: Daemon,
    pub controller: Controller,
    /// Where the sidecar listens.
    pub address: SocketAddr,
}

impl Deployment {
    pub(crate) fn start() -> Self {
        let site = Arc::new(Site::new());
        let address = site.address();
        Self::start_at(site, address, &address.to_string())
    }

    /// The anchor's known address is the proxy's. The manager goes round it, as does a sidecar
    /// that is given [`Self::bypass`].
    pub(crate) fn behind_proxy() -> (Self, Proxy) {
        let site = Arc::new(Site::new());
        let address = site.address();
        let proxy = Proxy::start(site.address(), address);
        let mut deployment = Self::start_at(site, address, &proxy.address.to_string());
        deployment.manager.options += &deployment.bypass();
        (deployment, proxy)
    }

    fn start_at(site: Arc<Site>, address: SocketAddr, known_as: &str) -> Self {
        site.run(&format!(
            "init --state anchor --manager main --recovery-key master.key --address {known_as}"
        ));
        let mut anchor = site.daemon(&format!("serve --state anchor --listen {address}"));
        anchor.start_ready();
        Self { anchor, address, manager: Manager::at(&site, "main"), site }
    }

    pub(crate) fn bypass(&self) -> String {
        format!(" --anchor {}", self.address)
    }

    /// Adds a manager, whose directory has its name.
    pub(crate) fn add_manager(&self, name: &str) -> Manager {
        self.site.run(&format!(
            "manager add {name} --recovery-key master.key --manager {name} --state anchor"
        ));
        Manager::at(&self.site, name)
    }

    /// Destroys the anchor, starts a recovered one in its place, and returns the recovery ID.
    pub(crate) fn replace_anchor(&mut self) -> String {
        self.anchor.kill();
        self.site.destroy("anchor");
        let id = self.site.run("recover --state anchor --recovery-key master.key");
        self.anchor.start_ready();
        id.trim().into()
    }
}

/// Most of what a test does, it does as the first manager.
impl Deref for Deployment {
    type Target = Manager;

    fn deref(&self) -> &Manager {
        &self.manager
    }
}

/// A manager's directory, in whose name a test runs commands.
pub(crate) struct Manager {
    site: Arc<Site>,
    /// What each of its commands ends with.
    pub options: String,
}

impl Manager {
    pub(crate) fn at(site: &Arc<Site>, dir: &str) -> Self {
        Self { site: site.clone(), options: format!("--manager {dir}") }
    }

    #[track_caller]
    pub(crate) fn manage(&self, command: &str) -> String {
        self.site.run(&format!("{command} {}", self.options))
    }

    /// Runs a command that must exit with `code`, and returns what it said.
    #[track_caller]
    pub(crate) fn fail(&self, command: &str, code: i32) -> String {
        self.site.fail(&format!("{command} {}", self.options), code)
    }

    #[track_caller]
    pub(crate) fn query(&self, command: &str) -> Value {
        serde_json::from_str(&self.manage(&format!("{command} --json"))).unwrap()
    }

    #[track_caller]
    pub(crate) fn device(&self, name: &str) -> Value {
        self.query(&format!("device show {name}"))
    }

    #[track_caller]
    pub(crate) fn wait_device(&self, name: &str, field: &str, value: impl Into<Value>) {
        let value = value.into();
        let what = format!("{name} to have {field} = {value}");
        wait_for(&what, || (self.device(name)[field] == value).then_some(()));
    }

    pub(crate) fn events(&self) -> Vec<Value> {
        self.manage("events --json")
            .lines()
            .map(|line| serde_json::from_str(line).unwrap())
            .collect()
    }

    #[track_caller]
    pub(crate) fn wait_event(&self, kind: &str, device: &str) -> Value {
        let wanted = |event: &Value| event["kind"] == kind && event["device"] == device;
        wait_for(&format!("a {kind} event about {device}"), || {
            self.events().into_iter().find(wanted)
        })
    }

    /// Completes a recovery, which all of this manager's `devices` must confirm.
    #[track_caller]
    pub(crate) fn recover(&self, id: &str, devices: usize) {
        let said = self.manage(&format!("manager recover {id} --wait 30s"));
        super::assert_mentions(&said, &[&format!("{devices} of {devices} devices")]);
    }

    /// Enrols a device, and saves its token.
    #[track_caller]
    pub(crate) fn enrol(&self, kind: &str, name: &str, settings: &str) {
        let token = self.manage(&format!("device add {kind} {name} {settings}"));
        fs::write(self.site.path(&format!("{name}.token")), token).unwrap();
    }

    /// Enrols a switch, and waits until its sidecar has linked.
    #[track_caller]
    pub(crate) fn switch(&self, name: &str, dpid: u64) -> SwitchHost {
        self.switch_with(name, dpid, "", "")
    }

    /// `settings` go to `device add`, and `options` to the sidecar.
    #[track_caller]
    pub(crate) fn switch_with(
        &self,
        name: &str,
        dpid: u64,
        settings: &str,
        options: &str,
    ) -> SwitchHost {
        self.enrol("switch", name, &format!("--dpid {dpid:#x} {settings}"));
        let mut host = SwitchHost::new(&self.site, name, dpid, options);
        host.sidecar.start_ready();
        host
    }

    /// Enrols a controller, starts it, and waits until the anchor has heard from its sidecar.
    #[track_caller]
    pub(crate) fn controller(&self, name: &str) -> ControllerHost {
        self.controller_with(name, "", "")
    }

    #[track_caller]
    pub(crate) fn controller_with(
        &self,
        name: &str,
        settings: &str,
        options: &str,
    ) -> ControllerHost {
        let address = self.site.address();
        self.enrol("controller", name, &format!("--address {address} {settings}"));
        let mut host = ControllerHost::new(&self.site, name, address, options);
        host.sidecar.start_ready();
        host
    }

    /// A controller whose enrolled address is the proxy's.
    #[track_caller]
    pub(crate) fn tapped_controller(&self, name: &str) -> (ControllerHost, Proxy) {
        self.tapped_controller_with(name, "")
    }

    #[track_caller]
    pub(crate) fn tapped_controller_with(
        &self,
        name: &str,
        options: &str,
    ) -> (ControllerHost, Proxy) {
        let address = self.site.address();
        let proxy = Proxy::start(self.site.address(), address);
        self.enrol("controller", name, &format!("--address {}", proxy.address));
        let mut host = ControllerHost::new(
            &self.site,
            name,
            address,
            &format!("--listen {address} {options}"),
        );
        host.sidecar.start_ready();
        (host, proxy)
    }
}

impl ControllerHost {
    /// The controller runs, and the sidecar not yet.
    pub(crate) fn new(site: &Site, name: &str, address: SocketAddr, options: &str) -> Self {
        let controller = Controller::start(name, &site.address().to_string());
        let sidecar = site.daemon(&format!(
            "sidecar controller --state {name} --join {name}.token --controller {} {options}",
            controller.address
        ));
        Self { sidecar, controller, address }
    }
}

impl SwitchHost {
    /// The sidecar is not yet started.
    pub(crate) fn new(site: &Site, name: &str, dpid: u64, options: &str) -> Self {
        let address = site.address().to_string();
        let sidecar = site.daemon(&format!(
            "sidecar switch --state {name} --join {name}.token --listen {address} {options}"
        ));
        Self { sidecar, address, dpid }
    }

    /// One attempt, as far as the controller having the FEATURES_REPLY.
    pub(crate) fn try_connect(&self) -> Option<Channel> {
        Channel::open(&self.address, self.dpid).ok()
    }

    /// Tries again and again, as a switch does.
    #[track_caller]
    pub(crate) fn connect(&self) -> Channel {
        wait_for("a channel", || self.try_connect())
    }

    /// One attempt, which must end without a byte from any controller.
    #[track_caller]
    pub(crate) fn assert_refused(&self) {
        let leg = Leg::dial(&self.address).unwrap();
        leg.send(&super::openflow::hello(0)).unwrap();
        leg.assert_ends();
    }
}
