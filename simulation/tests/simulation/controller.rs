//! A controller's sidecar.

use std::rc::Rc;

use anchor_protocol::association::{AwaitingConfirm, Request};
use anchor_protocol::device_link::{Answer, Question};
use anchor_protocol::handshake::{Responder, Session, service};
use anchor_protocol::step::Step;
use anchor_protocol::{Nonce, Refusal, Terms};

use crate::channel::Channel;
use crate::device::{Live, Node};
use crate::dice;
use crate::executor::now;
use crate::network::Socket;
use crate::wire::Wire;

pub async fn serve(node: Rc<Node>) {
    let port = node.identity.borrow().device.role.address().expect("a controller").port();
    let (accepting, end) = (node.clone(), node.device.machine.end(node.who()));
    let _listening = node.site.network.listen(port, end, move |socket| {
        accepting.device.machine.spawn(connection(accepting.clone(), socket));
    });
    std::future::pending().await
}

struct Proved {
    session: Session,
    terms: Terms,
    live: Rc<Live>,
    wants_openflow: bool,
}

async fn connection(node: Rc<Node>, socket: Socket) {
    let mut wire = Wire::new(socket);
    match admit(&node, &mut wire).await {
        Err(refusal) => wire.send(&Step::Refused(refusal)),
        Ok(Proved { session, terms, live, wants_openflow }) => {
            let channel = Channel::new(&node, wire, session, &terms, live);
            if wants_openflow {
                channel.carry().await;
            }
        }
    }
}

async fn admit(node: &Node, wire: &mut Wire) -> Result<Proved, Refusal> {
    let mut step = wire.receive().await?;
    if let Step::Request(request) = step {
        step = associate(node, wire, request).await?;
    }
    let Step::Hello(hello) = step else { return Err(Refusal::Malformed) };
    let (responder, challenge) = Responder::answer(
        &hello,
        node.pairs.borrow_mut().resume(hello.handle, now())?.0,
        &mut dice::prg(),
    )?;
    let proof = wire.exchange(&challenge).await?;
    let mut pairs = node.pairs.borrow_mut();
    let (key, terms, live) = pairs.resume(hello.handle, now())?;
    let (before, proving) = (key.epoch(), responder.epoch());
    let session = responder.finish(&proof, key).inspect_err(|_| {
        assert!(key.epoch() == before, "invariant 7: an unproved step moved a key");
    })?;
    assert!(key.epoch() > proving, "invariant 5: a responder kept a used key");
    let wants_openflow = hello.service == service::OPENFLOW;
    let proved = Proved { session, terms: terms.clone(), live: live.clone(), wants_openflow };
    pairs.retire_before(hello.handle);
    Ok(proved)
}

/// Returns the step that follows the association.
async fn associate(node: &Node, wire: &mut Wire, request: Request) -> Result<Step, Refusal> {
    let (uplink, mut prg) = (node.current_link()?, dice::prg());
    uplink.booth.borrow_mut().admit(&request)?;
    let x_c = Nonce::random(&mut prg);
    let (answer, mark) = uplink.ask(Question::Aid(request.clone(), x_c)).await?;
    drop(uplink);
    let Answer::Issued(issued) = answer else { return Err(answer.unexpected()) };
    let (awaiting, grant) = AwaitingConfirm::grant(&request, x_c, issued, &mut prg)?;
    let association = awaiting.finish(&wire.exchange(&grant).await?, now())?;
    let next = wire.receive().await?;
    node.install(request.subject.x_g, association, mark).await?;
    Ok(next)
}
