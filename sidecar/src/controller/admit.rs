//! The controller's side of association, and of a channel's handshake.

use std::sync::Arc;

use anchor_protocol::association::{AwaitingConfirm, Request};
use anchor_protocol::device_link::{Answer, Question};
use anchor_protocol::handshake::{Responder, Session, service};
use anchor_protocol::step::Step;
use anchor_protocol::{Nonce, Refusal};
use anchor_system::gate::GatePermit;
use anchor_system::wire::Wire;
use anchor_system::{clock, lock};

use crate::node::Node;
use crate::pair::{Live, channel_limit};

pub struct Proved {
    pub session: Session,
    pub pair: Arc<Live>,
    pub wants_openflow: bool,
    pub channel_limit: usize,
}

pub async fn admit(node: &Node, wire: &mut Wire, mut pass: GatePermit) -> Result<Proved, Refusal> {
    let mut step = pass.guard(wire.receive()).await?;
    if let Step::Request(request) = step {
        step = pass.guard(associate(node, wire, request)).await?;
    }
    pass.guard(resume(node, wire, step)).await
}

/// Steps 4 to 8. Returns the message that follows them.
async fn associate(node: &Node, wire: &mut Wire, request: Request) -> Result<Step, Refusal> {
    let link = node.current_link().map_err(|_| Refusal::ControllerOffline)?;
    lock(&link.booth).admit(&request)?;
    let mut prg = node.context.random.fresh();
    let x_c = Nonce::random(&mut prg);
    let (answer, mark) = link
        .ask(Question::Aid(request.clone(), x_c))
        .await
        .map_err(|_| Refusal::ControllerOffline)?;
    let Answer::Issued(issued) = answer else { return Err(answer.unexpected()) };
    let (awaiting, grant) = AwaitingConfirm::grant(&request, x_c, issued, &mut prg)?;
    let association = awaiting.finish(&wire.exchange(&[grant]).await?, clock::now())?;
    // Read first: closing with it unread would reset the connection, and lose a refusal's reason.
    let next = wire.receive().await?;
    node.install(association, mark).await?;
    Ok(next)
}

async fn resume(node: &Node, wire: &mut Wire, step: Step) -> Result<Proved, Refusal> {
    let hello = match step {
        Step::Hello(hello)
            if [service::OPENFLOW, service::RENEW].contains(&hello.service.as_str()) =>
        {
            hello
        }
        Step::Hello(_) | Step::Fetch(_) => return Err(Refusal::WrongService),
        _ => return Err(Refusal::Malformed),
    };
    let mut prg = node.context.random.fresh();
    let (responder, challenge) = Responder::answer(
        &hello,
        lock(&node.pairs).resume(hello.handle, clock::now())?.0,
        &mut prg,
    )?;
    let proof = wire.exchange(&[challenge]).await?;
    let mut pairs = lock(&node.pairs);
    let (key, terms, pair) = pairs.resume(hello.handle, clock::now())?;
    let proved = Proved {
        session: responder.finish(&proof, key)?,
        pair: pair.clone(),
        wants_openflow: hello.service == service::OPENFLOW,
        channel_limit: channel_limit(&terms.dpids),
    };
    pairs.retire_before(hello.handle);
    Ok(proved)
}
