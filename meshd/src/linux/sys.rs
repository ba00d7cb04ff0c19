//! The system calls that no safe wrapper offers, and the host facts that the core is given.

#![allow(unsafe_code)]

use std::io;
use std::os::fd::{AsRawFd, BorrowedFd, FromRawFd, IntoRawFd, OwnedFd};
use std::process::{Command, Stdio};
use std::time::Duration;

use meshcore::{Instant, Random};
use ring::rand::{SecureRandom, SystemRandom};
use rustix::time::{ClockId, clock_gettime};

fn check(result: libc::c_int) -> io::Result<()> {
    if result < 0 {
        Err(io::Error::last_os_error())
    } else {
        Ok(())
    }
}

/// Starts one of root's programs with `start`: from the path, or else from /usr/sbin, which an
/// ordinary user's path leaves out.
pub fn start_from_sbin<T>(program: &str, start: impl Fn(&str) -> io::Result<T>) -> io::Result<T> {
    start(program).or_else(|_| start(&format!("/usr/sbin/{program}")))
}

/// Runs a program and returns what it printed. Its complaint is the error.
pub fn output_of(command: &mut Command) -> anyhow::Result<String> {
    let output = command.stdin(Stdio::null()).output()?;
    let complaint = String::from_utf8_lossy(&output.stderr);
    anyhow::ensure!(output.status.success(), "{}", complaint.trim());
    Ok(String::from_utf8_lossy(&output.stdout).into_owned())
}

/// An IPv4 socket that does not block, and that only this interface's packets reach.
pub fn interface_socket(interface: &str, kind: socket2::Type) -> io::Result<socket2::Socket> {
    let socket = socket2::Socket::new(socket2::Domain::IPV4, kind, None)?;
    socket.bind_device(Some(interface.as_bytes()))?;
    socket.set_nonblocking(true)?;
    Ok(socket)
}

/// Seconds since 1970 by the wall clock, which may be wrong.
pub fn unix_time() -> i64 {
    let since_epoch = std::time::SystemTime::UNIX_EPOCH.elapsed();
    since_epoch.unwrap_or_default().as_secs() as i64
}

/// Tells a TUN device which `TUN_F_*` offloads we can take over.
pub fn set_tun_offloads(tun: BorrowedFd<'_>, flags: libc::c_uint) -> io::Result<()> {
    // SAFETY: the descriptor is open, and this request takes its argument by value.
    check(unsafe {
        libc::ioctl(
            tun.as_raw_fd(),
            libc::TUNSETOFFLOAD,
            libc::c_ulong::from(flags),
        )
    })
}

/// Has the kernel end the program when the thread that starts it ends, however that happens.
pub fn end_with_us(command: &mut std::process::Command) {
    use rustix::process::{Signal, set_parent_process_death_signal};
    let ask = || Ok(set_parent_process_death_signal(Some(Signal::TERM))?);
    // SAFETY: the closure makes one system call, and neither allocates nor takes a lock.
    unsafe { std::os::unix::process::CommandExt::pre_exec(command, ask) };
}

/// The descriptor of something that predates `OwnedFd`.
pub fn own(holder: impl IntoRawFd) -> OwnedFd {
    // SAFETY: `into_raw_fd` passes on sole ownership of an open descriptor.
    unsafe { OwnedFd::from_raw_fd(holder.into_raw_fd()) }
}

pub fn set_socket_flag(
    socket: BorrowedFd<'_>,
    level: libc::c_int,
    option: libc::c_int,
    on: bool,
) -> io::Result<()> {
    let value = libc::c_int::from(on);
    let len = size_of_val(&value) as libc::socklen_t;
    // SAFETY: the descriptor is open, and the kernel only reads `len` bytes of `value` during the
    // call.
    check(unsafe {
        libc::setsockopt(
            socket.as_raw_fd(),
            level,
            option,
            (&raw const value).cast(),
            len,
        )
    })
}

/// Time since boot. It runs on through suspend, as our neighbours' timers do, and nobody can set
/// it.
pub fn now() -> Instant {
    Instant::from_origin(Duration::try_from(clock_gettime(ClockId::Boottime)).unwrap_or_default())
}

pub fn random() -> anyhow::Result<Random> {
    let mut seed = zeroize::Zeroizing::new([0; 32]);
    SystemRandom::new()
        .fill(&mut *seed)
        .map_err(|_| anyhow::anyhow!("the kernel gave no random numbers"))?;
    Ok(Random::from_seed(*seed))
}

pub fn has_hardware_aes() -> bool {
    #[cfg(any(target_arch = "x86", target_arch = "x86_64"))]
    return std::is_x86_feature_detected!("aes") && std::is_x86_feature_detected!("pclmulqdq");
    #[cfg(target_arch = "aarch64")]
    return std::arch::is_aarch64_feature_detected!("aes");
    #[cfg(not(any(target_arch = "x86", target_arch = "x86_64", target_arch = "aarch64")))]
    return false;
}

/// Moves the calling thread into new namespaces.
pub fn unshare(namespaces: rustix::thread::UnshareFlags) -> io::Result<()> {
    assert!(!namespaces.contains(rustix::thread::UnshareFlags::FILES));
    // SAFETY: the only hazard is unsharing the descriptor table, which was just ruled out.
    Ok(unsafe { rustix::thread::unshare_unsafe(namespaces) }?)
}

/// The supplementary groups of the process at the other end of a Unix socket, as they were when it
/// connected.
pub fn peer_groups(socket: BorrowedFd<'_>) -> io::Result<Vec<libc::gid_t>> {
    let mut groups: Vec<libc::gid_t> = vec![0; 1024];
    let mut len = size_of_val(&groups[..]) as libc::socklen_t;
    // SAFETY: the descriptor is open, and the kernel writes at most `len` bytes to `groups`.
    check(unsafe {
        libc::getsockopt(
            socket.as_raw_fd(),
            libc::SOL_SOCKET,
            libc::SO_PEERGROUPS,
            groups.as_mut_ptr().cast(),
            &mut len,
        )
    })?;
    groups.truncate(len as usize / size_of::<libc::gid_t>());
    Ok(groups)
}
