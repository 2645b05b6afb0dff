//! The examples and notes at the end of `--help` and of each man page.

use anchor_sidecar::exit::Exit;
use clap::Command;

/// By command. The whole tool's stand under the empty name.
pub(crate) const EXAMPLES: &[(&str, &[&str])] = &[
    (
        "",
        &[
            "anchor init --address anchor.example:6650 --recovery-key /media/usb/master.key --start",
            "anchor protect controller c0 --ssh root@c0.example --address c0.example:6654",
            "anchor protect switch s1 --ssh root@s1.example",
            "anchor status",
        ],
    ),
    ("address.add", &["anchor address add anchor2.example:6650"]),
    ("address.list", &["anchor address list --json"]),
    ("address.remove", &["anchor address remove 192.0.2.1:6650"]),
    (
        "completions",
        &["anchor completions bash > ~/.local/share/bash-completion/completions/anchor"],
    ),
    ("config.check", &["anchor config check", "anchor config check --config new.toml"]),
    (
        "device.add.controller",
        &[
            "anchor device add controller c0 --address c0.example:6654 > c0.token",
            "anchor device add controller c1 --address 192.0.2.11:6654 --priority 200 > c1.token",
        ],
    ),
    (
        "device.add.switch",
        &[
            "anchor device add switch s1 --dpid 0x1 > s1.token",
            "anchor device add switch rack7 --dpid 0x100..0x1ff --group east --expires 7d > r.token",
        ],
    ),
    (
        "device.import",
        &[
            "anchor device import devices.csv --tokens tokens --dry-run",
            "anchor device import devices.csv --tokens tokens --expires 7d",
        ],
    ),
    ("device.list", &["anchor device list", "anchor device list --offline --json"]),
    ("device.reissue", &["anchor device reissue s1 > s1.token"]),
    ("device.revoke", &["anchor device revoke s1 s2"]),
    (
        "device.set",
        &["anchor device set s1 --dpid 0x1 --dpid 0x2", "anchor device set s1 --group east"],
    ),
    ("device.show", &["anchor device show s1"]),
    (
        "doctor",
        &[
            "anchor doctor",
            "anchor doctor --state ./switch --json",
            "anchor doctor --manager ./main",
        ],
    ),
    ("events", &["anchor events --alerts", "anchor events --follow --json"]),
    ("group.list", &["anchor group list"]),
    ("group.remove", &["anchor group remove east"]),
    (
        "group.set",
        &["anchor group set default --rekey burst", "anchor group set east --lease 8h --strict"],
    ),
    ("group.use", &["anchor group use core --of main"]),
    ("init", &["anchor init --address anchor.example:6650 --recovery-key /media/usb/master.key"]),
    ("join", &["anchor join s1.token", "anchor join - --state ./switch < s1.token"]),
    ("man", &["anchor man ~/.local/share/man/man1"]),
    (
        "manager.add",
        &["anchor manager add east --manager ./east --recovery-key master.key --order east.order"],
    ),
    ("manager.list", &["anchor manager list"]),
    ("manager.apply", &["anchor manager apply east.order"]),
    (
        "manager.backup",
        &[
            "anchor manager backup /media/vault/main.backup",
            "anchor manager backup - | gpg --symmetric --output main.backup.gpg",
        ],
    ),
    (
        "manager.rehearse",
        &["anchor manager rehearse main.backup --recovery-key /media/usb/master.key"],
    ),
    (
        "manager.restore",
        &[
            "anchor manager restore /media/vault/main.backup",
            "anchor manager restore - --offline < main.backup",
        ],
    ),
    ("manager.recover", &["anchor manager recover $ID"]),
    (
        "manager.remove",
        &["anchor manager remove east --recovery-key master.key --order east.order"],
    ),
    (
        "manager.reset",
        &[
            "anchor manager reset east --manager ./east --recovery-key master.key --order east.order",
        ],
    ),
    ("manager.sync", &["anchor manager sync"]),
    ("ovs.list", &["anchor ovs list"]),
    (
        "ovs.attach",
        &["anchor ovs attach br0", "anchor ovs attach br0 --to 127.0.0.1:6634 --in-band"],
    ),
    ("ovs.detach", &["anchor ovs detach br0"]),
    (
        "protect.controller",
        &["anchor protect controller c0 --ssh root@c0.example --address c0.example:6654"],
    ),
    (
        "protect.inventory",
        &[
            "anchor protect inventory hosts.csv --dry-run",
            "anchor protect inventory hosts.csv --parallel 16 --yes",
        ],
    ),
    (
        "protect.switch",
        &[
            "anchor protect switch s1 --ssh root@s1.example --install sdn-anchor.deb",
            "anchor protect switch s2 --bridge br0 --group east --dry-run",
        ],
    ),
    ("random", &["anchor random 32 --hex"]),
    ("recover", &["anchor recover --recovery-key /media/usb/master.key"]),
    ("replica.add", &["anchor replica add anchor2.example:6650 > anchor2.token"]),
    ("replica.join", &["anchor replica join anchor2.token --etcd e1:2379,e2:2379,e3:2379"]),
    (
        "replica.migrate",
        &[
            "anchor replica migrate --etcd e1:2379,e2:2379,e3:2379",
            "anchor replica migrate --etcd e1:2379 --etcd-ca ca.pem --etcd-cert a.pem --etcd-key a.key",
        ],
    ),
    ("replica.format", &["anchor replica format 2"]),
    ("replica.set", &["anchor replica set --etcd e1:2379,e2:2379,e4:2379"]),
    ("replica.status", &["anchor replica status", "anchor replica status --json"]),
    ("serve", &["anchor serve", "anchor serve --listen 0.0.0.0:6650 --metrics 127.0.0.1:9650"]),
    (
        "sidecar.controller",
        &[
            "anchor sidecar controller --join c0.token --controller 127.0.0.1:6653",
            "anchor sidecar controller --reach ovsdb@s1=127.0.0.1:16640",
        ],
    ),
    (
        "sidecar.switch",
        &[
            "anchor sidecar switch --join s1.token",
            "anchor sidecar switch --offer ovsdb=unix:/run/openvswitch/db.sock",
            "anchor sidecar switch --listen 127.0.0.1:6633=c0 --listen 127.0.0.1:6634=c1",
        ],
    ),
    ("status", &["anchor status", "anchor status --json"]),
    ("tls.export", &["anchor tls export /etc/ovn/anchor"]),
];

const EXIT_CODES: [(Exit, &str); 5] = [
    (Exit::Failed, "Failed for a reason not below"),
    (Exit::Usage, "Bad arguments, settings or input"),
    (Exit::Unreachable, "No anchor could be reached; trying again may help"),
    (Exit::Refused, "The anchor refused, or the change conflicts with the roster"),
    (Exit::State, "A state directory or key file is missing, damaged, exposed or in use"),
];

/// Adds its examples to the command at `path`, such as `device.import`.
pub(crate) fn illustrate(command: Command, path: &str) -> Command {
    let Some((_, examples)) = EXAMPLES.iter().find(|(name, _)| *name == path) else {
        return command;
    };
    let mut text = format!("Examples:\n  {}", examples.join("\n  "));
    if path.is_empty() {
        text += "\n\nExit status:\n  0  Success";
        for (code, meaning) in EXIT_CODES {
            text += &format!("\n  {}  {meaning}", code as u8);
        }
    }
    command.after_help(text)
}
