//! Parquet, turned into JSON Lines, so that its columns are those of any other table.

use std::cell::Cell;
use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::panic::{self, AssertUnwindSafe};
use std::sync::Once;

use chrono::DateTime;
use parquet::basic::{LogicalType, TimeUnit};
use parquet::errors::ParquetError;
use parquet::file::reader::{ChunkReader, FileReader, Length, SerializedFileReader};
use parquet::record::reader::RowIter;
use parquet::record::{Field, Row};
use parquet::schema::types::Type;
use serde_json::Value;

use super::fields::MAX_FIELDS;
use super::lines::{AnyLines, Line, MAX_ROW_BYTES};

/// With the first byte of a page's header, since a CSV file may have a column "PAR1".
pub const MAGIC: &[u8] = b"PAR1\x15";
const MAX_PAGE_BYTES: u64 = 128 << 20;
const ROWS_AT_ONCE: usize = 64;

/// A file that refuses a large page before the reader sets aside what its header claims.
struct Pages(File);

impl Length for Pages {
    fn len(&self) -> u64 {
        Length::len(&self.0)
    }
}

impl ChunkReader for Pages {
    type T = <File as ChunkReader>::T;

    fn get_read(&self, start: u64) -> Result<Self::T, ParquetError> {
        let mut header = [0; 8];
        self.0.read_at(&mut header, start)?;
        // In Thrift's compact form: the page's type, and twice its size in groups of 7 bits.
        if let [0x15, 0..=6, 0x15, size @ ..] = header {
            let groups = size.split_inclusive(|byte| byte & 0x80 == 0).next().unwrap_or_default();
            let twice = groups.iter().rfold(0, |high, byte| high << 7 | u64::from(byte & 0x7F));
            if twice / 2 > MAX_PAGE_BYTES {
                return Err(past_limit("a page past the limit of 128 MiB"));
            }
        }
        self.0.get_read(start)
    }

    fn get_bytes(&self, start: u64, length: usize) -> Result<bytes::Bytes, ParquetError> {
        match start.saturating_add(length as u64) <= self.len() {
            true => self.0.get_bytes(start, length),
            false => Err(ParquetError::EOF("a part lies past its end".into())),
        }
    }
}

fn past_limit(what: &str) -> ParquetError {
    let problem = format!("has {what}; write it with smaller ones");
    ParquetError::External(Box::new(io::Error::new(io::ErrorKind::FileTooLarge, problem)))
}

/// The `parquet` crate panics on some damaged files, and on types that it does not know.
fn guarded<T>(read: impl FnOnce() -> Result<T, ParquetError>) -> io::Result<T> {
    thread_local!(static IS_GUARDED: Cell<bool> = const { Cell::new(false) });
    static QUIET_HOOK: Once = Once::new();
    QUIET_HOOK.call_once(|| {
        let report = panic::take_hook();
        panic::set_hook(Box::new(move |info| {
            if !IS_GUARDED.get() {
                report(info);
            }
        }));
    });
    IS_GUARDED.set(true);
    let result = panic::catch_unwind(AssertUnwindSafe(read));
    IS_GUARDED.set(false);
    let cause = match result {
        Ok(Ok(value)) => return Ok(value),
        Ok(Err(ParquetError::External(error))) => match error.downcast_ref::<io::Error>() {
            Some(limit) if limit.kind() == io::ErrorKind::FileTooLarge => {
                return Err(io::Error::other(limit.to_string()));
            }
            _ => error.to_string(),
        },
        Ok(Err(error)) => error.to_string(),
        Err(panic) => panic.downcast::<String>().map_or("it makes no sense".into(), |text| *text),
    };
    let cause: String = cause.chars().take(200).collect();
    Err(io::Error::other(format!(
        "is truncated or damaged, or Parquet of a kind that is not read ({cause}); write it again, with snappy, gzip, zstd or lz4"
    )))
}

/// A line for each row.
pub fn lines(file: File) -> io::Result<AnyLines> {
    let (schema, mut rows) = guarded(|| {
        let reader = SerializedFileReader::new(Pages(file))?;
        for group in reader.metadata().row_groups() {
            let values: i128 = group.columns().iter().map(|c| i128::from(c.num_values())).sum();
            if values > i128::from(group.num_rows()) * MAX_FIELDS as i128 {
                return Err(past_limit("rows past the limit of 65536 values"));
            }
        }
        let schema = reader.metadata().file_metadata().schema_descr_ptr();
        Ok((schema, RowIter::from_file_into(Box::new(reader)).with_batch_size(ROWS_AT_ONCE)))
    })?;
    Ok(Box::new((1..).map_while(move |number| {
        let line = |row: Row| {
            let mut text = String::new();
            write_object(&row, Some(schema.root_schema()), &mut text)
                .map(|()| Line { number, text })
        };
        guarded(|| rows.next().map(|row| line(row?)).transpose()).transpose()
    })))
}

fn write_object(row: &Row, schema: Option<&Type>, text: &mut String) -> Result<(), ParquetError> {
    let types = schema.filter(|schema| schema.is_group()).map_or(&[][..], Type::get_fields);
    text.push('{');
    for (index, (name, field)) in row.get_column_iter().enumerate() {
        *text += &format!("{}{}:", if index > 0 { "," } else { "" }, Value::from(name.as_str()));
        write_value(field, types.get(index).map(|own| &**own), text)?;
    }
    text.push('}');
    Ok(())
}

fn write_value(
    field: &Field,
    schema: Option<&Type>,
    text: &mut String,
) -> Result<(), ParquetError> {
    let length = if let Field::Str(word) = field { word.len() } else { 0 };
    if text.len() + length > MAX_ROW_BYTES {
        return Err(past_limit("a row past the limit of 4 MiB"));
    }
    match field {
        Field::Group(row) => return write_object(row, schema, text),
        Field::ListInternal(list) => {
            text.push('[');
            for (index, item) in list.elements().iter().enumerate() {
                *text += if index > 0 { "," } else { "" };
                write_value(item, None, text)?;
            }
            text.push(']');
        }
        Field::MapInternal(map) => {
            let entry = |(key, value): &(Field, Field)| (cell(key, None), value.clone());
            return write_object(&Row::new(map.entries().iter().map(entry).collect()), None, text);
        }
        _ => {
            let meaning = schema.and_then(|schema| schema.get_basic_info().logical_type_ref());
            *text += &Value::from(cell(field, meaning)).to_string();
        }
    }
    Ok(())
}

/// As pandas would write it in CSV.
fn cell(field: &Field, meaning: Option<&LogicalType>) -> String {
    let time = |count: i64, per_second: i64| {
        let nanoseconds = count.rem_euclid(per_second) * (1_000_000_000 / per_second);
        let time = DateTime::from_timestamp(count.div_euclid(per_second), nanoseconds as u32);
        match (time.map(|time| time.naive_utc()), meaning) {
            (None, _) => String::new(),
            (Some(time), Some(LogicalType::Time(_))) => time.time().to_string(),
            (Some(time), Some(LogicalType::Timestamp(zone))) if zone.is_adjusted_to_u_t_c => {
                format!("{time}+00:00")
            }
            (Some(time), _) => time.to_string(),
        }
    };
    let is_in_nanoseconds = matches!(
        meaning,
        Some(LogicalType::Time(time) | LogicalType::Timestamp(time)) if time.unit == TimeUnit::NANOS
    );
    match *field {
        Field::Null => String::new(),
        Field::Str(ref word) => word.clone(),
        // Old writers do not mark text as such. Anything else, such as a picture, is no reading.
        Field::Bytes(ref bytes) => {
            bytes.as_utf8().ok().filter(|word| word.len() < 256).unwrap_or("(bytes)").into()
        }
        Field::Float16(value) => format!("{:?}", value.to_f64()),
        Field::Float(value) => format!("{:?}", f64::from(value)),
        Field::Double(value) => format!("{value:?}"),
        Field::TimestampMillis(count) => time(count, 1_000),
        Field::TimestampMicros(count) => time(count, 1_000_000),
        Field::Long(count) if is_in_nanoseconds => time(count, 1_000_000_000),
        _ => field.to_string(),
    }
}
