- name: Copy the package
  ansible.builtin.copy:
    src: "{{ anchor_package }}"
    dest: /var/cache/sdn-anchor.deb
    mode: "0644"
  when: anchor_package | length > 0

- name: Install the package
  ansible.builtin.apt:
    deb: /var/cache/sdn-anchor.deb
  when: anchor_package | length > 0

- name: Read the datapath IDs
  ansible.builtin.command:
    argv: [ovs-vsctl, --timeout=60, get, Bridge, "{{ item }}", datapath_id]
  loop: "{{ anchor_bridges if anchor_kind == 'switch' else [] }}"
  register: anchor_dpids
  changed_when: false

- name: Get a token, unless the device has joined
  delegate_to: "{{ anchor_manager_host }}"
  become: false
  block:
    - name: Enrol the device
      ansible.builtin.command:
        argv: >-
          {{ ['anchor', 'device', 'add', anchor_kind, '--if-new', '--json']
             + ['--group=' ~ anchor_group] + settings + ['--', anchor_name] }}
      vars:
        settings: >-
          {{ ['--dpid=' ~ anchor_dpids.results | map(attribute='stdout') | join(',')]
             if anchor_kind == 'switch'
             else ['--address=' ~ anchor_address, '--priority=' ~ anchor_priority] }}
      register: anchor_added
      changed_when: anchor_added.rc == 0 and (anchor_added.stdout | from_json).changed
      no_log: true

    - name: Replace the token of a run that stopped half way
      ansible.builtin.command:
        argv: [anchor, device, reissue, --json, --, "{{ anchor_name }}"]
      when: anchor_added is not changed and (anchor_added.stdout | from_json).state == 'pending'
      register: anchor_reissued
      changed_when: true
      no_log: true
  rescue:
    # no_log hides the reason along with the token.
    - name: Say why there is no token
      ansible.builtin.fail:
        msg: "{{ ansible_failed_result.stderr | default('', true) or ansible_failed_result.msg }}"

- name: Join
  when: anchor_added is changed or anchor_reissued is changed
  block:
    - name: Use the token
      ansible.builtin.command:
        argv: [anchor, join, "-", --wait=60s]
        stdin: "{{ (issued.stdout | from_json).token }}"
      vars:
        issued: "{{ anchor_added if anchor_added is changed else anchor_reissued }}"
        # Otherwise the token would pass through a file on the host.
        ansible_pipelining: true
      changed_when: true
      no_log: true
  rescue:
    - name: Say why the device has not joined
      ansible.builtin.fail:
        msg: "{{ ansible_failed_result.stderr | default('', true) or ansible_failed_result.msg }}"

- name: Run the sidecar, now and at every boot
  ansible.builtin.systemd:
    name: anchor-{{ anchor_kind }}.service
    state: started
    enabled: true

- name: Attach the bridges
  ansible.builtin.command:
    argv: "{{ ['anchor', 'ovs', 'attach', '--json'] + anchor_attach_options + ['--', item] }}"
  loop: "{{ anchor_bridges if anchor_kind == 'switch' else [] }}"
  register: anchor_attached
  changed_when: (anchor_attached.stdout | default('{}', true) | from_json).changed | default(false)
