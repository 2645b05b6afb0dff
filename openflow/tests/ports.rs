use anchor_openflow::split;

const LOCAL: u32 = 0xffff_fffe;

fn port(version: u8, number: u32, name: &[u8]) -> Vec<u8> {
    let number = number.to_be_bytes();
    let (mut port, port_len) = match version {
        1 => ([&number[2..], &[7; 6]].concat(), 48),
        2..=4 => ([&number[..], &[7; 12]].concat(), 64),
        _ => ([&number[..], &[0, 72], &[7; 10]].concat(), 72),
    };
    let name_end = port.len() + 16;
    port.extend(name);
    port.resize(name_end, 0);
    port.resize(port_len, 7);
    port
}

/// The message that lists ports in this version.
fn listing(version: u8, ports: &[u8]) -> Vec<u8> {
    match version {
        1..=3 => [&[version, 6][..], &[0; 30], ports].concat(),
        _ => [&[version, 19][..], &[0; 6], &[0, 13], &[0; 6], ports].concat(),
    }
}

fn name_in(bytes: &[u8]) -> Option<Vec<u8>> {
    let mut bytes = bytes.to_vec();
    let length = u16::try_from(bytes.len()).expect("it fits");
    bytes[2..4].copy_from_slice(&length.to_be_bytes());
    let (message, _) = split(&bytes).expect("well formed").expect("complete");
    message.local_port_name().map(<[u8]>::to_vec)
}

#[test]
fn the_local_port_is_found_among_others_in_every_version() {
    for version in 1..=6 {
        let other = port(version, 1, b"eth0");
        assert_eq!(name_in(&listing(version, &other)), None);
        for name in [&b"br0"[..], b"sixteen-bytes-16"] {
            let bytes = listing(version, &[&other[..], &port(version, LOCAL, name)].concat());
            assert_eq!(name_in(&bytes).as_deref(), Some(name));
            assert!((8..bytes.len()).all(|cut| name_in(&bytes[..cut]).is_none()));
        }
    }
}

#[test]
fn other_messages_name_no_port() {
    // Another version, message type and multipart type.
    for (offset, byte) in [(0, 3), (1, 18), (9, 4)] {
        let mut bytes = listing(4, &port(4, LOCAL, b"br0"));
        bytes[offset] = byte;
        assert_eq!(name_in(&bytes), None);
    }
}

#[test]
fn a_port_of_no_length_ends_the_search() {
    assert_eq!(name_in(&listing(5, &[vec![0; 40], port(5, LOCAL, b"br0")].concat())), None);
}
