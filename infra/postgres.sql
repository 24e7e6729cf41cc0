-- The one account, for the console and the commands. It owns its database, and nothing else.
\set password `cat /run/wattherd/database`
CREATE ROLE wattherd LOGIN PASSWORD :'password';
CREATE DATABASE wattherd OWNER wattherd;
REVOKE ALL ON DATABASE wattherd, postgres, template1 FROM PUBLIC;
