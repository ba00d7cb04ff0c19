//! A virtual machine with Debian's kernel, a real systemd, and no network.

use std::fs::{self, File};
use std::io::{BufRead, BufReader, Write};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::process::{ChildStdin, Command, Stdio};
use std::sync::mpsc;
use std::time::{Duration, Instant};

use tempfile::TempDir;

use crate::Process;

/// The machine is emulated, and so perhaps twenty times slower than this one.
const SILENCE_LIMIT: Duration = Duration::from_secs(240);

/// The guest's clock advances by 4 ns for each instruction, and by real time while it is idle. Its
/// programs and their timeouts then behave as on an unloaded machine, however busy this one is.
const INSTRUCTION_CLOCK: &str = "shift=2";

/// What [`Vm::until`] prints after each failed attempt. Its deadline is on the guest's clock, and on
/// a busy machine may come after the silence limit.
const STILL_TRYING: &str = "@@ again";

/// A running machine, which is stopped when this is dropped.
pub struct Vm {
    _qemu: Process,
    input: ChildStdin,
    lines: mpsc::Receiver<String>,
    directory: TempDir,
}

/// A path from the project's root.
pub fn project(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("..").join(path)
}

/// On a busy machine QEMU 7.2 can miss that its guest has gone idle, and the instruction clock then
/// stands still until something wakes QEMU's main loop. A connection to its monitor does, so one is
/// made each second for as long as the socket's directory exists.
fn keep_clock_running(monitor: PathBuf) {
    std::thread::spawn(move || {
        while monitor.parent().is_some_and(Path::exists) {
            UnixStream::connect(&monitor).ok();
            std::thread::sleep(Duration::from_secs(1));
        }
    });
}

impl Vm {
    /// `files` appear in the guest's /srv.
    pub fn boot(files: &[PathBuf]) -> Self {
        let directory = tempfile::tempdir().unwrap();
        let initrd = directory.path().join("initrd");
        let share = directory.path().join("srv");
        let monitor = directory.path().join("monitor");
        fs::copy(project("target/vm/initrd"), &initrd)
            .expect("the VM's image is missing; tests/run builds it");
        fs::create_dir(&share).unwrap();
        for file in files {
            fs::copy(file, share.join(file.file_name().unwrap())).unwrap();
        }
        let append = Command::new("sh")
            .args(["-c", "find srv | cpio --quiet -o -H newc >> initrd"])
            .current_dir(&directory)
            .status();
        assert!(append.unwrap().success());
        // The emulator translates a program again at each new address, so addresses are not random.
        let mut qemu = Command::new(project("target/vm/qemu/usr/bin/qemu-system-x86_64"))
            .args(
                "-accel tcg -cpu qemu64 -smp 1 -m 1536 -nic none -display none -no-reboot -kernel"
                    .split(' '),
            )
            .arg(project("target/vm/vmlinuz"))
            .args(["-icount", INSTRUCTION_CLOCK])
            .arg("-monitor")
            .arg(format!("unix:{},server=on,wait=off", monitor.display()))
            .arg("-initrd")
            .arg(initrd)
            .args([
                "-append",
                "console=ttyS0 quiet panic=-1 mitigations=off cryptomgr.notests norandmaps",
            ])
            .args([
                "-serial",
                &format!("file:{}", directory.path().join("console").display()),
                "-serial",
                "stdio",
            ])
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(File::create(directory.path().join("errors")).unwrap())
            .spawn()
            .expect("QEMU is missing; tests/prepare unpacks it");
        keep_clock_running(monitor);
        let input = qemu.stdin.take().unwrap();
        let output = qemu.stdout.take().unwrap();
        let (sender, lines) = mpsc::channel();
        std::thread::spawn(move || {
            BufReader::new(output)
                .lines()
                .map_while(Result::ok)
                .try_for_each(|line| sender.send(line))
        });
        let mut vm = Self {
            _qemu: Process(qemu),
            input,
            lines,
            directory,
        };
        vm.answer().unwrap();
        vm
    }

    fn answer(&mut self) -> Result<String, String> {
        let mut output = String::new();
        loop {
            let line = self
                .lines
                .recv_timeout(SILENCE_LIMIT)
                .unwrap_or_else(|error| {
                    let read = |name| {
                        fs::read_to_string(self.directory.path().join(name)).unwrap_or_default()
                    };
                    panic!(
                        "the VM went silent ({error:?}) after: {output}\n{}{}",
                        read("console"),
                        read("errors")
                    );
                });
            match line.strip_prefix("@@ ") {
                _ if line == STILL_TRYING => {}
                Some("0") => return Ok(output.trim().to_owned()),
                Some(_) => return Err(output),
                None => output += &(line + "\n"),
            }
        }
    }

    /// What a one-line script printed, by whether it succeeded.
    pub fn try_sh(&mut self, script: &str) -> Result<String, String> {
        let start = Instant::now();
        writeln!(self.input, "{script}").unwrap();
        let answer = self.answer();
        println!("{:5.1} s  {script}", start.elapsed().as_secs_f64());
        answer
    }

    /// Like [`Self::try_sh`], but the script must succeed.
    #[track_caller]
    pub fn sh(&mut self, script: &str) -> String {
        match self.try_sh(script) {
            Ok(output) => output,
            Err(output) => panic!(
                "{script}: {output}\n{:#?}",
                self.try_sh("journalctl -o cat -n 60 -u meshd -u iwd -u NetworkManager -u wpa_supplicant -u 'host-*' | cat")
                    .map(|log| log.lines().map(str::to_owned).collect::<Vec<_>>())
            ),
        }
    }

    /// Repeats the script until it succeeds.
    #[track_caller]
    pub fn until(&mut self, script: &str) -> String {
        self.sh(&format!("again() {{ {script}; }}; end=$(($(date +%s) + 120)); until out=$(again 2>&1); do [ $(date +%s) -lt $end ] || {{ echo \"$out\"; exit 1; }}; echo {STILL_TRYING}; sleep 1; done; echo \"$out\""))
    }
}
