-- A store of format 1. Every later release must open it, so it never changes.
PRAGMA journal_mode = WAL;
PRAGMA application_id = 1146307651;
PRAGMA user_version = 1;
BEGIN TRANSACTION;
CREATE TABLE owner (topology TEXT NOT NULL, identity TEXT NOT NULL, datacenter TEXT NOT NULL);
INSERT INTO "owner" VALUES('city','uid-1','e1');
CREATE TABLE rows (kind TEXT, key TEXT, value TEXT NOT NULL, checksum INTEGER NOT NULL, PRIMARY KEY (kind, key)) WITHOUT ROWID;
INSERT INTO "rows" VALUES('claim','["ü \"1\"",4611686018427387904]','[["ü \"1\"","e1","mid",4611686018427387904,true],"w1"]',4261925856);
INSERT INTO "rows" VALUES('drain','[]','[]',422977170);
INSERT INTO "rows" VALUES('hosted','["ü \"1\"","e1","mid",4611686018427387904,true]','[["ü \"1\"","e1","mid",4611686018427387904,true],3]',3713346891);
INSERT INTO "rows" VALUES('run','["1n2"]','["1n2","ü \"1\"","mid",null]',1752006978);
INSERT INTO "rows" VALUES('user','["ü \"1\""]','[["ü \"1\"","e1","mid",4611686018427387904,true],"east",3,false,["east","1n1","127.0.0.1:8000"]]',3699597014);
COMMIT;
