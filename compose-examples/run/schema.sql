create table products as select id, 10 * id as price from generate_series(1, 8) as id;
create table orders as select 1 as product, 'a gift' as notes;
-- The pause stands for a large table that lacks an index.
create view sales as select count(*) as total from orders, pg_sleep(0.5);
