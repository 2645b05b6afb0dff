# `switch` or `controller`.
anchor_kind: switch
anchor_name: "{{ inventory_hostname }}"
anchor_group: default

# The path of a .deb on the control node, or empty if the hosts have the package.
anchor_package: ""
# Where the manager's directory is.
anchor_manager_host: localhost

# For a controller: where switches reach its sidecar.
anchor_address: "{{ ansible_host | default(inventory_hostname) }}:6654"
anchor_priority: 100

# For a switch.
anchor_bridges: [br0]
anchor_attach_options: [--secure, --fix-dpid, --undo-on-failure]
