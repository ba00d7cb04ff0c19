//! Packet buffers that are reused, so that the packet path does not allocate.

use crate::limits;
use crate::wire::MAX_DATAGRAM;

#[derive(Default)]
pub(crate) struct Pool {
    spare: Vec<Vec<u8>>,
}

impl Pool {
    /// An empty buffer with room for any datagram.
    pub fn take(&mut self) -> Vec<u8> {
        self.spare
            .pop()
            .unwrap_or_else(|| Vec::with_capacity(MAX_DATAGRAM))
    }

    pub fn copy_of(&mut self, bytes: &[u8]) -> Vec<u8> {
        let mut buffer = self.take();
        buffer.extend_from_slice(bytes);
        buffer
    }

    /// Dropping a buffer instead is harmless: it only costs an allocation later.
    pub fn recycle(&mut self, mut buffer: Vec<u8>) {
        if buffer.capacity() >= MAX_DATAGRAM && self.spare.len() < limits::SPARE_BUFFERS {
            buffer.clear();
            self.spare.push(buffer);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_so_many_spare_buffers_are_kept() {
        let mut pool = Pool::default();
        for _ in 0..=limits::SPARE_BUFFERS {
            pool.recycle(Vec::with_capacity(MAX_DATAGRAM));
        }
        assert_eq!(pool.spare.len(), limits::SPARE_BUFFERS);
    }
}
