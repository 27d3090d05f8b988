//! The worker's end of its socket to the daemon.

use std::collections::VecDeque;
use std::fs::File;
use std::io::{self, Read, Write};
use std::os::fd::AsFd;
use std::sync::mpsc::{self, Receiver};
use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;

use crate::media::protocol::{EncodeGrant, FromLiveWorker, LiveSpec, ToLiveWorker, framed};
use crate::media::worker::input::Input;
use crate::media::worker::limits;

/// The source is asked for in blocks, and a few are kept, since sound and picture lie apart in it.
const BLOCK: u64 = 128 * 1024;
const KEPT_BLOCKS: usize = 8;

static SOCKET: OnceLock<Mutex<File>> = OnceLock::new();

pub struct DaemonSocket {
    pub source: RemoteSource,
    pub spec: Receiver<LiveSpec>,
    pub grants: Receiver<EncodeGrant>,
}

pub struct RemoteSource {
    len: u64,
    /// The blocks at hand, the last used first, and where others arrive.
    blocks: Mutex<(VecDeque<Block>, Receiver<Vec<u8>>)>,
}

type Block = (u64, Arc<Vec<u8>>);

/// If the daemon has gone, so does the worker.
pub fn say(said: &FromLiveWorker) {
    let sent = framed(said)
        .and_then(|frame| SOCKET.get().ok_or(io::ErrorKind::NotConnected)?.lock().write_all(&frame));
    if sent.is_err() {
        limits::exit_now();
    }
}

pub fn open(len: u64) -> io::Result<DaemonSocket> {
    let socket = io::stdin().as_fd().try_clone_to_owned()?;
    SOCKET.get_or_init(|| Mutex::new(socket.into()));
    let ((tell_data, data), (tell_spec, spec), (tell_grant, grants)) =
        (mpsc::channel(), mpsc::channel(), mpsc::channel());
    let hear = move || {
        let mut len = [0; 4];
        io::stdin().read_exact(&mut len).ok()?;
        let mut frame = vec![0; u32::from_be_bytes(len) as usize];
        io::stdin().read_exact(&mut frame).ok()?;
        // Its receiver may have finished.
        let _ = match postcard::from_bytes(&frame).ok()? {
            ToLiveWorker::Data(bytes) => tell_data.send(bytes.to_vec()).is_ok(),
            ToLiveWorker::Start(spec) => tell_spec.send(spec).is_ok(),
            ToLiveWorker::Go(grant) => tell_grant.send(grant).is_ok(),
        };
        Some(())
    };
    std::thread::Builder::new().spawn(move || {
        while hear().is_some() {}
        limits::exit_now()
    })?;
    Ok(DaemonSocket {
        source: RemoteSource { len, blocks: Mutex::new((VecDeque::new(), data)) },
        spec,
        grants,
    })
}

impl RemoteSource {
    fn block(&self, start: u64) -> io::Result<Arc<Vec<u8>>> {
        let (kept, arriving) = &mut *self.blocks.lock();
        let block = match kept.iter().position(|(at, _)| *at == start).and_then(|place| kept.remove(place)) {
            Some((_, block)) => block,
            None => {
                say(&FromLiveWorker::Read(start..self.len.min(start + BLOCK)));
                arriving.recv().map_err(io::Error::other)?.into()
            }
        };
        kept.push_front((start, block.clone()));
        kept.truncate(KEPT_BLOCKS);
        Ok(block)
    }
}

impl Input for RemoteSource {
    fn size(&self) -> u64 {
        self.len
    }

    fn fill(&self, mut bytes: &mut [u8], mut offset: u64) -> io::Result<()> {
        while !bytes.is_empty() {
            let block = self.block(offset / BLOCK * BLOCK)?;
            match bytes.write(block.get((offset % BLOCK) as usize..).unwrap_or_default())? {
                0 => return Err(io::ErrorKind::UnexpectedEof.into()),
                taken => offset += taken as u64,
            }
        }
        Ok(())
    }
}
