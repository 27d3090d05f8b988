//! One node asking another for part of a bin: a request, an offer, then the bytes.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use futures_util::{TryStreamExt, stream};
use prometheus_client::metrics::counter::Counter;
use tokio::time::timeout;

use super::offer::{LoanRequest, Offer};
use super::peer::Peer;
use super::secure::ClusterKeys;
use super::wire::{PeerMessage, Wire, WireFrame, out_of_turn};
use crate::http::Body;
use crate::store::Store;
use crate::system::clock::{Time, uptime};
use crate::system::spawn;

/// Small enough that a slow link still shows progress several times a second.
const FRAME: usize = 16 * 1024;
const HEARTBEAT: Duration = Duration::from_millis(250);
const MAX_SPARE: usize = 4;

pub struct Lending {
    pub offer: Offer,
    pub body: Body,
}

pub trait Lender: Clone + Send + Sync + 'static {
    /// Never asks a peer in turn.
    fn lend(&self, request: LoanRequest) -> impl Future<Output = Option<Lending>> + Send;
}

pub struct Loan {
    pub peer: Arc<Peer>,
    /// With the head's times by this node's clock.
    pub offer: Offer,
    pub body: Body,
}

pub struct Loans {
    pub false_hits: Counter,
    pub bytes_borrowed: Counter,
    pub bytes_lent: Counter,
    pub(super) store: Arc<Store>,
    pub(super) keys: Arc<ClusterKeys>,
}

impl Loans {
    /// `None` if the peer lacks it, or is silent.
    pub async fn borrow(self: &Arc<Self>, peer: &Arc<Peer>, request: LoanRequest) -> Option<Loan> {
        let asked_at = Time::now();
        let (wire, offer) = match self.ask(peer, &request).await {
            Ok(answer) => answer,
            Err(error) => {
                tracing::debug!(%error, peer = %peer.address, "a peer failed");
                peer.mark_down();
                return None;
            }
        };
        let Some(mut offer) = offer else {
            self.false_hits.inc_by(request.order.is_none().into());
            put_back(peer, wire);
            return None;
        };
        // Reckoned from the request, the age can only come out too high.
        offer.head.provenance.rebase(offer.now, asked_at)?;
        if !offer.answers(&request)
            || self.store.purger.was_purged(&offer.description.key, offer.head.provenance.received)
        {
            return None;
        }
        let body = self.receive(peer, wire, offer.span.end.saturating_sub(offer.span.start));
        let measured = peer.clone();
        let body = match offer.from_origin {
            true => body,
            false => {
                body.metered(move |bytes, time| measured.state().gauge.note_transfer(uptime(), bytes, time))
            }
        };
        Some(Loan { peer: peer.clone(), offer: *offer, body })
    }

    async fn ask(
        self: &Arc<Self>,
        peer: &Arc<Peer>,
        request: &LoanRequest,
    ) -> io::Result<(Wire, Option<Box<Offer>>)> {
        let spare = peer.spare.lock().pop();
        let mut wire = match spare {
            Some(wire) => wire,
            None => timeout(peer.timeout(), Wire::connect(&self.keys, peer.address)).await??,
        };
        wire.say(PeerMessage::Request(request.clone().into())).await?;
        let WireFrame::Message(PeerMessage::Offer(offer)) = hear(peer, &mut wire).await? else {
            return Err(out_of_turn());
        };
        Ok((wire, offer))
    }

    fn receive(self: &Arc<Self>, peer: &Arc<Peer>, wire: Wire, len: u64) -> Body {
        if len == 0 {
            put_back(peer, wire);
            return Body::empty();
        }
        self.keep_spare(peer);
        Body::stream(stream::try_unfold(
            (Some(wire), len, peer.clone(), self.bytes_borrowed.clone()),
            |(wire, left, peer, total)| async move {
                let Some(mut wire) = wire else { return Ok(None) };
                let WireFrame::Content(bytes) = hear(&peer, &mut wire).await? else {
                    return Err(out_of_turn());
                };
                let left = left.checked_sub(bytes.len() as u64).ok_or_else(out_of_turn)?;
                total.inc_by(bytes.len() as u64);
                if left == 0 {
                    put_back(&peer, wire);
                    return Ok(Some((bytes, (None, left, peer, total))));
                }
                Ok(Some((bytes, (Some(wire), left, peer, total))))
            },
        ))
    }

    /// Opens a connection for the next request, if none is waiting.
    pub fn keep_spare(self: &Arc<Self>, peer: &Arc<Peer>) {
        if peer.spare.lock().is_empty() {
            let (loans, peer) = (self.clone(), peer.clone());
            spawn(
                async move { Wire::connect(&loans.keys, peer.address).await.map(|wire| put_back(&peer, wire)) },
            );
        }
    }

    pub async fn lend(&self, wire: &mut Wire, request: LoanRequest, lender: &impl Lender) -> io::Result<()> {
        let is_order = request.order.is_some();
        let Some(Lending { offer, mut body }) = reassuring(wire, is_order, lender.lend(request)).await?
        else {
            return wire.say(PeerMessage::Offer(None)).await;
        };
        wire.say(PeerMessage::Offer(Some(offer.into()))).await?;
        while let Some(mut bytes) = reassuring(wire, is_order, body.try_next()).await?? {
            self.bytes_lent.inc_by(bytes.len() as u64);
            while !bytes.is_empty() {
                wire.send(&WireFrame::Content(bytes.split_to(FRAME.min(bytes.len())))).await?;
            }
        }
        Ok(())
    }
}

/// The next frame, unless the peer falls silent.
async fn hear(peer: &Peer, wire: &mut Wire) -> io::Result<WireFrame> {
    loop {
        match timeout(peer.timeout(), wire.receive()).await?? {
            WireFrame::Message(PeerMessage::Wait) => {}
            frame => return Ok(frame),
        }
    }
}

/// Awaits `work`. If it `waits_for_origin`, tells the borrower meanwhile that we are not frozen.
async fn reassuring<T>(
    wire: &mut Wire,
    waits_for_origin: bool,
    work: impl Future<Output = T>,
) -> io::Result<T> {
    let mut work = std::pin::pin!(work);
    loop {
        match timeout(if waits_for_origin { HEARTBEAT } else { Duration::MAX }, &mut work).await {
            Ok(done) => return Ok(done),
            Err(_) => wire.say(PeerMessage::Wait).await?,
        }
    }
}

/// Keeps an idle connection for later.
fn put_back(peer: &Peer, wire: Wire) {
    let mut spare = peer.spare.lock();
    if spare.len() < MAX_SPARE {
        spare.push(wire);
    }
}
