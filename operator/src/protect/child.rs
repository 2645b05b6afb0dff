//! Runs a program that may never read, never end, or write without end.

use std::io::{self, ErrorKind, Read, Write};
use std::os::fd::AsFd;
use std::process::{Child, Command, Output, Stdio};
use std::time::{Duration, Instant};

use rustix::fs::{OFlags, fcntl_setfl};

use super::messages::MAX_BYTES;

const IDLE: Duration = Duration::from_millis(2);

/// Gives `command` the parts of `input`, and collects its output. At either bound it is killed.
pub(super) fn run(command: &mut Command, input: &[&[u8]], limit: Duration) -> io::Result<Output> {
    let mut child =
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn()?;
    converse(&mut child, input, limit).inspect_err(|_| {
        // One that has become root cannot be killed, and so must not be waited for.
        let _ = child.kill().and_then(|()| child.wait());
    })
}

/// Ends with the child and not with its pipes, which a process that it left behind may hold open.
fn converse(child: &mut Child, input: &[&[u8]], limit: Duration) -> io::Result<Output> {
    let started = Instant::now();
    let mut stdin = Some(nonblocking(child.stdin.take())?);
    let mut stdout = nonblocking(child.stdout.take())?;
    let mut stderr = nonblocking(child.stderr.take())?;
    let (mut said, mut complained) = (Vec::new(), Vec::new());
    let mut parts = input.iter().copied().filter(|part| !part.is_empty());
    let mut unsent = parts.next();
    loop {
        let status = child.try_wait()?;
        drain(&mut stdout, &mut said)?;
        drain(&mut stderr, &mut complained)?;
        if let Some(status) = status {
            return Ok(Output { status, stdout: said, stderr: complained });
        }
        if started.elapsed() >= limit {
            let limit = humantime::format_duration(limit);
            return Err(io::Error::other(format!("it did not finish within {limit}")));
        }
        match stdin.as_mut().zip(unsent).map(|(pipe, part)| Ok(&part[pipe.write(part)?..])) {
            Some(Ok([])) => unsent = parts.next(),
            Some(Ok(rest)) => unsent = Some(rest),
            Some(Err(error)) if is_idle(&error) => std::thread::sleep(IDLE),
            // All is sent, or the child reads no more, and then its status will say why.
            _ => {
                stdin = None;
                std::thread::sleep(IDLE);
            }
        }
    }
}

fn nonblocking<Pipe: AsFd>(pipe: Option<Pipe>) -> io::Result<Pipe> {
    let pipe = pipe.ok_or(ErrorKind::BrokenPipe)?;
    fcntl_setfl(&pipe, OFlags::NONBLOCK)?;
    Ok(pipe)
}

fn is_idle(error: &io::Error) -> bool {
    matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted)
}

fn drain(pipe: &mut impl Read, into: &mut Vec<u8>) -> io::Result<()> {
    match pipe.take((MAX_BYTES + 1 - into.len()) as u64).read_to_end(into) {
        Err(error) if !is_idle(&error) => Err(error),
        _ if into.len() > MAX_BYTES => {
            Err(io::Error::other(format!("it wrote more than {} MiB", MAX_BYTES >> 20)))
        }
        _ => Ok(()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const AMPLE: Duration = Duration::from_secs(60);

    fn sh(script: &str, input: &[&[u8]], limit: Duration) -> io::Result<Output> {
        run(Command::new("sh").args(["-c", script]), input, limit)
    }

    #[test]
    fn more_than_a_pipe_holds_goes_in_and_comes_out() {
        let large = vec![7; 300_000];
        let output = sh("cat; echo why >&2; exit 3", &[b"a", b"", &large], AMPLE).unwrap();
        assert_eq!(output.stdout, [b"a", &large[..]].concat());
        assert_eq!((output.status.code(), &output.stderr[..]), (Some(3), &b"why\n"[..]));
        assert!(sh("true", &[&large], AMPLE).unwrap().status.success());
    }

    #[test]
    fn output_and_time_are_bounded() {
        for flood in ["exec yes", "exec yes >&2"] {
            assert_eq!(sh(flood, &[], AMPLE).unwrap_err().to_string(), "it wrote more than 1 MiB");
        }
        let stuck = sh("exec sleep 600", &[&vec![0; 300_000]], Duration::from_millis(50));
        assert_eq!(stuck.unwrap_err().to_string(), "it did not finish within 50ms");
    }
}
