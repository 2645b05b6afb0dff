//! What `anchor protect` reads: its list of hosts, and what it and a host say to each other.

use anchor_manager::inventory::hosts::Hosts;
use anchor_operator::protect::messages::{Answer, Request, Survey, pack, unpack};
use anchor_protocol::Kind;

use super::files::assert_harmless;
use super::network::site::devices;
use super::samples::Samples;

pub fn hosts(input: &[u8]) {
    match Hosts::parse(input) {
        Ok(Hosts { targets, .. }) => {
            for host in targets.iter().filter_map(|target| target.ssh.as_ref()) {
                let is_syntax = |c: char| !c.is_ascii_graphic() || "$`;|&'\"\\<>()".contains(c);
                assert!(!host.as_str().starts_with('-') && !host.as_str().contains(is_syntax));
            }
        }
        Err(error) => assert_harmless(&error),
    }
}

pub fn host_seeds(_: &mut Samples) -> Vec<Vec<u8>> {
    let hosts = "name,ssh,kind,bridge,address,group\n\
        c0,ssh://root@[::1]:2222,controller,,c0:6654,\"a,b\"\n\
        s1,root@s1.example,switch,br0,,a\n";
    vec![hosts.into(), hosts.replace(',', ";").into()]
}

pub fn protect_steps(input: &[u8]) {
    if let Ok(request) = unpack::<Request>(input) {
        let bytes = pack(&request);
        assert_eq!(*pack(&unpack::<Request>(&bytes).expect("our own request")), *bytes);
    }
    if let Ok(answer) = unpack::<Answer>(input) {
        let bytes = pack(&answer);
        assert_eq!(*pack(&unpack::<Answer>(&bytes).expect("our own answer")), *bytes);
    }
}

pub fn protect_step_seeds(samples: &mut Samples) -> Vec<Vec<u8>> {
    let [device, ..] = devices();
    let survey = Survey { device: Some(device), ..Survey::default() };
    let answer = Answer { done: vec!["joined".into()], survey: Some(survey), ..Answer::default() };
    let (token, wait) = (Some(samples.token()), std::time::Duration::from_secs(1));
    let start = Request::Start { kind: Kind::Switch, token, rejoin: false, wait };
    vec![[b"Welcome!", &pack(&answer)[..]].concat(), pack(&start).to_vec()]
}
