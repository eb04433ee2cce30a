//! A copy of this process that answers questions, so that a crash or an endless loop in it harms nothing else.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::os::fd::AsRawFd;
use std::os::unix::net::UnixStream;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::time::Duration;

/// The status with which a worker ends after a panic.
const PANICKED: i32 = 101;

/// Dropping it ends the process.
pub(super) struct Worker {
    /// `None` once it has been waited for.
    process: Option<libc::pid_t>,
    socket: BufReader<UnixStream>,
}

impl Worker {
    /// Forks. No other thread may be at work, since the copy would inherit the locks that it holds. An answer has no
    /// line break.
    pub fn start(answer: impl FnMut(usize) -> String) -> io::Result<Worker> {
        let (ours, theirs): (UnixStream, UnixStream) = UnixStream::pair()?;
        // SAFETY: the copy has only this thread, and never returns into the frames that it shares with its parent.
        match unsafe { libc::fork() } {
            -1 => Err(io::Error::last_os_error()),
            0 => {
                drop(ours);
                // SAFETY: this only asks for a signal when the parent ends.
                #[cfg(target_os = "linux")]
                unsafe {
                    libc::prctl(libc::PR_SET_PDEATHSIG, libc::SIGKILL)
                };
                let status: i32 = catch_unwind(AssertUnwindSafe(|| serve(theirs, answer))).map_or(PANICKED, |_| 0);
                // SAFETY: it ends the copy without running the parent's exit handlers.
                unsafe { libc::_exit(status) }
            }
            process => Ok(Worker { process: Some(process), socket: BufReader::new(ours) }),
        }
    }

    /// If the worker has ended, [`Worker::answer`] says so.
    pub fn ask(&mut self, question: usize) {
        let _ = self.socket.get_mut().write_all(&question.to_le_bytes());
    }

    /// The answer, or else how the worker ended.
    pub fn answer(&mut self) -> Result<String, String> {
        let mut line: String = String::new();
        if self.socket.read_line(&mut line).is_ok() && line.ends_with('\n') {
            return Ok(line);
        }
        let status: i32 = self.end();
        Err(match (libc::WIFSIGNALED(status), libc::WTERMSIG(status), libc::WEXITSTATUS(status)) {
            (true, libc::SIGKILL, _) => "was killed, perhaps for want of memory".to_owned(),
            (true, signal, _) => format!("crashed with signal {signal}"),
            (false, _, PANICKED) => "met an internal error".to_owned(),
            (false, _, status) => format!("ended with status {status}"),
        })
    }

    /// The wait status. A process that is already on its way out keeps its own.
    fn end(&mut self) -> i32 {
        let mut status: i32 = 0;
        if let Some(process) = self.process.take() {
            // SAFETY: the process is our child and has not been waited for, so the number is still its own.
            unsafe {
                libc::kill(process, libc::SIGKILL);
                libc::waitpid(process, &mut status, 0);
            }
        }
        status
    }
}

impl Drop for Worker {
    fn drop(&mut self) {
        self.end();
    }
}

/// The socket is never closed here: its end must mean that the process has ended.
fn serve(socket: UnixStream, mut answer: impl FnMut(usize) -> String) -> io::Result<()> {
    let (mut socket, mut question) = (std::mem::ManuallyDrop::new(socket), 0usize.to_le_bytes());
    loop {
        socket.read_exact(&mut question)?;
        socket.write_all((answer(usize::from_le_bytes(question)) + "\n").as_bytes())?;
    }
}

/// Waits at most so long, and gives the position of a worker that has answered or ended.
pub(super) fn first_ready<'a>(workers: impl Iterator<Item = &'a Worker>, patience: Duration) -> Option<usize> {
    let watch = |fd: i32| libc::pollfd { fd, events: libc::POLLIN, revents: 0 };
    let mut watched: Vec<libc::pollfd> = workers.map(|worker| watch(worker.socket.get_ref().as_raw_fd())).collect();
    let milliseconds: i32 = i32::try_from(patience.as_millis() + 1).unwrap_or(i32::MAX);
    // SAFETY: the pointer and the count describe `watched`.
    unsafe { libc::poll(watched.as_mut_ptr(), watched.len() as libc::nfds_t, milliseconds) };
    watched.iter().position(|socket| socket.revents != 0)
}
