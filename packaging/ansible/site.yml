# Protects the hosts in the groups `controllers` and `switches`. See docs/install.md.

- name: Protect the controllers
  hosts: controllers
  become: true
  roles:
    - role: anchor
      anchor_kind: controller

- name: Protect the switches
  hosts: switches
  become: true
  max_fail_percentage: 0
  roles:
    - role: anchor
      anchor_kind: switch
