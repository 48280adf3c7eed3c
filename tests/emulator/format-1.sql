-- An index as format 1 wrote it. Later releases must open it, so never edit it.
BEGIN TRANSACTION;
CREATE TABLE buckets (name TEXT PRIMARY KEY, record TEXT NOT NULL);
INSERT INTO "buckets" VALUES('photos','{"name": "photos", "created": 1797730071.6559165, "storage_class": "Standard", "acl": "private", "versioning": ""}');
CREATE TABLE parts (
    upload_id TEXT NOT NULL, number INTEGER NOT NULL, record TEXT NOT NULL,
    PRIMARY KEY (upload_id, number));
INSERT INTO "parts" VALUES('UPLOAD',1,'{"number": 1, "modified": 1797730071.6633523, "size": 9, "etag": "25F9E794323B453885F5181F1B624D0B", "crc64": 11051210869376104954, "blob": "part"}');
CREATE TABLE uploads (
    bucket TEXT NOT NULL, key BLOB NOT NULL, upload_id TEXT NOT NULL, record TEXT NOT NULL,
    PRIMARY KEY (bucket, key, upload_id));
INSERT INTO "uploads" VALUES('photos',X'6C61746572','UPLOAD','{"key": "later", "upload_id": "UPLOAD", "initiated": 1797730071.6611454, "attributes": {"storage_class": "Standard", "headers": {"Content-Type": "application/octet-stream"}, "metadata": {}, "tags": {}, "encryption": {}, "acl": "default", "restored_until": 0}, "forbids_overwrite": false}');
CREATE TABLE versions (
    sequence INTEGER PRIMARY KEY AUTOINCREMENT,
    bucket TEXT NOT NULL, key BLOB NOT NULL, version_id TEXT NOT NULL,
    record TEXT NOT NULL, segments TEXT NOT NULL,
    UNIQUE (bucket, key, version_id));
INSERT INTO "versions" VALUES(1,'photos',X'6B','null','{"key": "k", "version_id": "null", "modified": 1797730071.6586728, "attributes": {"storage_class": "Standard", "headers": {"Content-Type": "application/octet-stream"}, "metadata": {"x-oss-meta-a": "1"}, "tags": {}, "encryption": {}, "acl": "default", "restored_until": 0}, "size": 9, "etag": "25F9E794323B453885F5181F1B624D0B", "crc64": 11051210869376104954, "md5": "25f9e794323b453885f5181f1b624d0b", "delete_marker": false, "latest": true}','[["object", 9]]');
CREATE INDEX newest_first ON versions (bucket, key, sequence DESC);
DELETE FROM "sqlite_sequence";
INSERT INTO "sqlite_sequence" VALUES('versions',1);
COMMIT;
