//! Python's pickle format, read as plain data. Nothing that it names is run.
//!
//! candle's reader trusts the lengths in a file, and copies an object at each mention, so a damaged
//! file can exhaust memory. Here the objects lie in one list and refer to each other by index.

use std::collections::HashMap;

/// Bounds the memory: a tensor takes about thirty.
const MAX_INSTRUCTIONS: usize = 1 << 23;

pub type Id = usize;

pub enum Object<'a> {
    /// Or a truth value.
    Integer(i64),
    Text(&'a str),
    /// A class or a function, with its module.
    Global(&'a str, &'a str),
    /// A list or a tuple.
    List(Vec<Id>),
    /// Keys and values in turn.
    Dict(Vec<Id>),
    /// A callable and its arguments.
    Call(Id, Id),
    /// Something stored outside the pickle, and what identifies it.
    Persistent(Id),
    Other,
}

#[derive(Default)]
pub struct Pickle<'a> {
    objects: Vec<Object<'a>>,
    pub root: Id,
}

impl<'a> Pickle<'a> {
    /// Reads one from the start of `bytes`, and moves that past it. None if it is damaged.
    pub fn read(bytes: &mut &'a [u8]) -> Option<Self> {
        let mut machine = Machine { bytes, ..Machine::default() };
        for _ in 0..MAX_INSTRUCTIONS {
            match machine.take(1)?[0] {
                b'.' => {
                    *bytes = machine.bytes;
                    return Some(Self { root: machine.stack.pop()?, ..machine.pickle });
                }
                code => machine.step(code)?,
            }
        }
        None
    }

    pub fn ids(&self) -> std::ops::Range<Id> {
        0..self.objects.len()
    }

    pub fn get(&self, id: Id) -> &Object<'a> {
        &self.objects[id]
    }

    pub fn text(&self, id: Id) -> Option<&'a str> {
        if let Object::Text(text) = self.get(id) { Some(text) } else { None }
    }

    pub fn size(&self, id: Id) -> Option<usize> {
        if let Object::Integer(size) = *self.get(id) { size.try_into().ok() } else { None }
    }

    pub fn list(&self, id: Id) -> Option<&[Id]> {
        if let Object::List(items) = self.get(id) { Some(items) } else { None }
    }

    pub fn dict(&self, id: Id) -> Option<&[[Id; 2]]> {
        if let Object::Dict(items) = self.get(id) { Some(items.as_chunks().0) } else { None }
    }
}

#[derive(Default)]
struct Machine<'a> {
    bytes: &'a [u8],
    pickle: Pickle<'a>,
    stack: Vec<Id>,
    marks: Vec<usize>,
    memo: HashMap<usize, Id>,
    /// The items copied from lists into dicts, which a list that is named often would multiply.
    copied: usize,
}

impl<'a> Machine<'a> {
    fn take(&mut self, count: usize) -> Option<&'a [u8]> {
        self.bytes.split_off(..count)
    }

    fn unsigned(&mut self, width: usize) -> Option<usize> {
        Some(self.take(width)?.iter().rev().fold(0, |value, &byte| value << 8 | usize::from(byte)))
    }

    /// Bytes that follow their count.
    fn counted(&mut self, width: usize) -> Option<&'a [u8]> {
        let count = self.unsigned(width)?;
        self.take(count)
    }

    fn text(&mut self, width: usize) -> Option<Object<'a>> {
        Some(str::from_utf8(self.counted(width)?).map_or(Object::Other, Object::Text))
    }

    fn line(&mut self) -> Option<&'a str> {
        let end = self.bytes.iter().position(|&byte| byte == b'\n')?;
        str::from_utf8(&self.take(end + 1)?[..end]).ok()
    }

    fn pop(&mut self, count: usize) -> Option<Vec<Id>> {
        Some(self.stack.split_off(self.stack.len().checked_sub(count)?))
    }

    fn pop_to_mark(&mut self) -> Option<Vec<Id>> {
        let mark = self.marks.pop()?;
        self.pop(self.stack.len().checked_sub(mark)?)
    }

    fn extend(&mut self, items: Vec<Id>) -> Option<()> {
        match &mut self.pickle.objects[*self.stack.last()?] {
            Object::Dict(_) if items.len() % 2 == 1 => return None,
            Object::Dict(own) | Object::List(own) => own.extend(items),
            _ => {}
        }
        Some(())
    }

    fn call(&mut self, callable: Id, arguments: Id) -> Option<Object<'a>> {
        let pickle = &self.pickle;
        let Object::Global("collections", "OrderedDict") = pickle.get(callable) else {
            return Some(Object::Call(callable, arguments));
        };
        // Python 2 passed the items as a list of pairs.
        let pairs = pickle.list(arguments)?.first().map_or(Some(&[][..]), |&id| pickle.list(id))?;
        self.copied = Some(self.copied + pairs.len()).filter(|&all| all <= MAX_INSTRUCTIONS)?;
        let pair = |&id: &Id| <[Id; 2]>::try_from(pickle.list(id)?).ok();
        Some(Object::Dict(pairs.iter().map(pair).collect::<Option<Vec<_>>>()?.into_flattened()))
    }

    /// The codes of protocols 2 to 5, as Python's `pickletools` describes them.
    fn step(&mut self, code: u8) -> Option<()> {
        match code {
            0x80 => _ = self.take(1)?,
            0x95 => _ = self.take(8)?,
            b'(' => self.marks.push(self.stack.len()),
            // An object's state, such as a state dict's versions, is of no use here.
            b'b' | b'0' => _ = self.stack.pop()?,
            b'1' => _ = self.pop_to_mark()?,
            b'q' | b'r' => {
                let key = self.unsigned(if code == b'q' { 1 } else { 4 })?;
                self.memo.insert(key, *self.stack.last()?);
            }
            0x94 => _ = self.memo.insert(self.memo.len(), *self.stack.last()?),
            b'h' | b'j' => {
                let key = self.unsigned(if code == b'h' { 1 } else { 4 })?;
                self.stack.push(*self.memo.get(&key)?);
            }
            b'a' => self.pop(1).and_then(|items| self.extend(items))?,
            b's' => self.pop(2).and_then(|items| self.extend(items))?,
            b'e' | b'u' | 0x90 => self.pop_to_mark().and_then(|items| self.extend(items))?,
            _ => {
                let object = self.make(code)?;
                self.stack.push(self.pickle.objects.len());
                self.pickle.objects.push(object);
            }
        }
        Some(())
    }

    fn make(&mut self, code: u8) -> Option<Object<'a>> {
        let other = |_| Object::Other;
        Some(match code {
            b'N' | 0x8F => Object::Other,
            0x88 | 0x89 => Object::Integer((code == 0x88).into()),
            b'G' => self.take(8).map(other)?,
            b'C' => self.counted(1).map(other)?,
            b'B' | 0x8B => self.counted(4).map(other)?,
            0x8E | 0x96 => self.counted(8).map(other)?,
            b'K' => Object::Integer(self.unsigned(1)? as i64),
            b'M' => Object::Integer(self.unsigned(2)? as i64),
            b'J' => Object::Integer((self.unsigned(4)? as i32).into()),
            0x8A => match self.counted(1)? {
                [] => Object::Integer(0),
                [low @ .., high] if low.len() < 8 => {
                    let join = |value, &byte: &u8| value << 8 | i64::from(byte);
                    Object::Integer(low.iter().rev().fold((*high as i8).into(), join))
                }
                _ => Object::Other,
            },
            b'U' | 0x8C => self.text(1)?,
            b'T' | b'X' => self.text(4)?,
            0x8D => self.text(8)?,
            b'c' => Object::Global(self.line()?, self.line()?),
            0x93 => {
                let names = self.pop(2)?;
                Object::Global(self.pickle.text(names[0])?, self.pickle.text(names[1])?)
            }
            b')' | b']' => Object::List(Vec::new()),
            0x85..=0x87 => Object::List(self.pop(usize::from(code - 0x84))?),
            b't' | 0x91 => Object::List(self.pop_to_mark()?),
            b'}' => Object::Dict(Vec::new()),
            b'R' | 0x81 | 0x92 => {
                let parts = self.pop(if code == 0x92 { 3 } else { 2 })?;
                self.call(parts[0], parts[1])?
            }
            b'Q' => Object::Persistent(self.stack.pop()?),
            _ => return None,
        })
    }
}
